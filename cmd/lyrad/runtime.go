package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
	"time"
)

const (
	// The heap may grow by minGarbage between collections, or by garbagePercent
	// of what is live if that is more.
	minGarbage     = 48 << 20
	garbagePercent = 25
	// releaseAfter is how long the disk must be idle before memory goes back to the system.
	releaseAfter = 3 * time.Second
)

// paceCollector replaces Go's rule that the heap may double. That rule collects
// hundreds of times a second while the heap is small, and wastes the most when
// a backlog makes it large, though an index without pointers is free to collect.
// GOGC in the environment turns this off.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(sample)
	// Below 4 MiB the runtime applies the percentage to that instead.
	live := max(sample[0].Value.Uint64()+sample[1].Value.Uint64(), 4<<20)
	debug.SetGCPercent(int(max(100*minGarbage/live, garbagePercent)))
	runtime.AddCleanup(new([64]byte), func(struct{}) { paceCollector() }, struct{}{}) // after the next collection
}

// memoryReleaser gives memory back once work has stopped. The runtime would take minutes.
// It has no timer while the agent is idle.
type memoryReleaser struct{ busy, watching atomic.Bool }

func (r *memoryReleaser) worked() {
	r.busy.Store(true)
	if !r.watching.Swap(true) {
		time.AfterFunc(releaseAfter, r.releaseIfIdle)
	}
}

func (r *memoryReleaser) releaseIfIdle() {
	if r.busy.Swap(false) {
		time.AfterFunc(releaseAfter, r.releaseIfIdle)
		return
	}
	r.watching.Store(false)
	runtime.GC() // pools take two collections to empty
	debug.FreeOSMemory()
}

// spareProcessors gives Go two more processors than there are. A thread that
// waits for the disk keeps its own until the runtime takes it back, and under
// load the log's and the flusher's do so most of the time. GOMAXPROCS in the
// environment turns this off.
func spareProcessors() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	}
}
