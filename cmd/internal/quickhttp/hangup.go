package quickhttp

import (
	"bufio"
	"context"
	"errors"
	"os"
	"sync"
	"time"
)

// hangUpContext ends when the client hangs up, but watches for that only once
// a handler asks for Done, which a handler does only in order to wait.
type hangUpContext struct {
	context.Context
	hungUp     context.CancelFunc
	connection *connection

	mu      sync.Mutex
	serving bool
	// watcher, unless nil, is closed when its goroutine gives the reader back. With
	// nothing to read yet, that goroutine stays on to await the next request.
	watcher chan struct{}
	// ahead is set once the watcher has seen the start of the next request.
	ahead bool
}

func (h *hangUpContext) begin() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.serving, h.ahead = true, false
}

// end calls back a watcher that is ahead, because no more may come.
func (h *hangUpContext) end() {
	h.mu.Lock()
	h.serving = false
	ahead := h.ahead
	h.mu.Unlock()
	if ahead {
		h.connection.read.exactly(time.Now())
		<-h.watcher
		h.watcher = nil
	}
}

func (h *hangUpContext) Done() <-chan struct{} {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.serving && h.watcher == nil {
		h.watcher = make(chan struct{})
		h.connection.read.exactly(time.Time{})
		go h.watch(h.watcher)
	}
	return h.Context.Done()
}

// watch reads past whatever the client has sent, since a hang-up comes behind it.
func (h *hangUpContext) watch(over chan<- struct{}) {
	defer close(over)
	in := h.connection.in
	_, err := in.Peek(1)
	for err == nil && h.goAhead() {
		_, err = in.Peek(in.Buffered() + 1)
	}
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, bufio.ErrBufferFull) {
		h.hungUp()
	}
}

func (h *hangUpContext) goAhead() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ahead = h.ahead || h.serving
	return h.serving
}
