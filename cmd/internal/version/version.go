// Package version says which build of Lyra is running.
package version

import "runtime/debug"

// String is the module's version and Go's, such as "v1.2.0 go1.26.8". Where the
// commit has no tag, the version ends in the commit, with "+dirty" if the files
// differed from it.
func String() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return "(unknown)"
	}
	return describe(info)
}

// describe falls back on the commit if Go could not make a version of it.
func describe(info *debug.BuildInfo) string {
	version, settings := info.Main.Version, map[string]string{}
	for _, s := range info.Settings {
		settings[s.Key] = s.Value
	}
	if commit := settings["vcs.revision"]; commit != "" && (version == "" || version == "(devel)") {
		version = commit[:min(len(commit), 12)]
		if settings["vcs.modified"] == "true" {
			version += "+dirty"
		}
	}
	return version + " " + info.GoVersion
}
