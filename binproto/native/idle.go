package native

import (
	"container/list"
	"sync"
)

// openStreams counts a connection's streams against its limit. One whose last
// request is Vega's and is answered is idle, and does not count: Vega's client
// never closes the stream of a stats request. Idle streams have a bound of their
// own, beyond which the oldest is closed.
type openStreams struct {
	mu   sync.Mutex
	busy int
	idle list.List // of *stream, oldest first
}

// add counts a new stream, and returns how many are busy with it.
func (o *openStreams) add() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.busy++
	return o.busy
}

// remove forgets a stream that has ended, and that is not idle.
func (o *openStreams) remove() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.busy--
}

// setIdle stops counting a stream. It returns the stream that is now to be closed,
// if any, which counts again until it has ended.
func (o *openStreams) setIdle(s *stream) (evicted *stream) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.busy--
	if s.idle = o.idle.PushBack(s); o.idle.Len() <= maxIdleStreams {
		return nil
	}
	evicted, _ = o.idle.Remove(o.idle.Front()).(*stream)
	evicted.idle = nil
	o.busy++
	return evicted
}

// setBusy undoes setIdle. It reports false if the stream has been evicted meanwhile.
func (o *openStreams) setBusy(s *stream) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if s.idle == nil {
		return false
	}
	o.idle.Remove(s.idle)
	s.idle = nil
	o.busy++
	return true
}
