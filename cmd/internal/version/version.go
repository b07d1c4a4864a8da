// Package version says which build of Lyra is running.
package version

import "runtime/debug"

// String is the module's version and Go's, such as "v1.2.0 go1.26.8".
func String() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return "(unknown)"
	}
	return info.Main.Version + " " + info.GoVersion
}
