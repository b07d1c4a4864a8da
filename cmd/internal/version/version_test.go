package version

import (
	"runtime/debug"
	"testing"
)

func TestTheCommitStandsInForAMissingVersion(t *testing.T) {
	commit, dirty := debug.BuildSetting{Key: "vcs.revision", Value: "0123456789abcdef"}, debug.BuildSetting{Key: "vcs.modified", Value: "true"}
	for want, info := range map[string]debug.BuildInfo{
		"v1.2.0":             {Main: debug.Module{Version: "v1.2.0"}, Settings: []debug.BuildSetting{commit}},
		"0123456789ab":       {Main: debug.Module{Version: "(devel)"}, Settings: []debug.BuildSetting{commit}},
		"0123456789ab+dirty": {Settings: []debug.BuildSetting{commit, dirty}},
		"(devel)":            {Main: debug.Module{Version: "(devel)"}},
	} {
		info.GoVersion = "go1"
		if got := describe(&info); got != want+" go1" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
