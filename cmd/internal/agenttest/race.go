package agenttest

import (
	"runtime/debug"
	"slices"
)

// Race reports whether the tests, and so the agents, run under the race detector.
var Race = func() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}()
