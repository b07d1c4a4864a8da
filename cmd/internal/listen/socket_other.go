//go:build !linux

package listen

import "time"

// Beyond Linux, only keep-alive probes find a peer that has gone.

func (*conn) setUserTimeout(time.Duration) {}

func (*conn) state() socketState { return socketState{} }
