package wire

import (
	"context"
	"io"
	"runtime"
	"sync"
)

// maxBufferedBytes is how much may wait to be written before AwaitSpace blocks.
const maxBufferedBytes = 1 << 20

// Writer gathers the frames of many goroutines: whatever is sent during one
// write is the next. It has a goroutine only while it has something to write.
type Writer struct {
	out    io.Writer
	failed func(error)

	mu       sync.Mutex
	progress sync.Cond
	next     encoder
	spare    []byte
	running  bool
	err      error
	// Of all bytes so far, how many Send took, were given to out, and are written.
	sent, begun, written Position
}

// Position is a count of the bytes that a Writer has been sent.
type Position uint64

// NewWriter returns a Writer that calls failed after its first error, and drops
// all frames from then on.
func NewWriter(out io.Writer, failed func(error)) *Writer {
	w := &Writer{out: out, failed: failed}
	w.progress.L = &w.mu
	return w
}

// Send does not wait, and is done with f, which may be nil, when it returns.
// It returns the position of the frame's end.
func (w *Writer) Send(t Type, id uint32, f *Fields) Position {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return w.sent + 1
	}
	before := len(w.next.b)
	w.next.frame(t, id, f)
	if w.sent += Position(len(w.next.b) - before); !w.running {
		w.running = true
		go w.run()
	}
	return w.sent
}

func (w *Writer) run() {
	for {
		// Senders come in bursts, one sync's worth. Let the rest of them run.
		runtime.Gosched()
		b := w.takeNext()
		if b == nil {
			return
		}
		n, err := w.out.Write(b)
		if w.wrote(b[:n]); err != nil {
			w.Stop(err)
			w.failed(err)
			return
		}
	}
}

func (w *Writer) takeNext() (b []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.running = len(w.next.b) > 0; w.running {
		b, w.next.b, w.spare, w.begun = w.next.b, w.spare, nil, w.sent
	}
	return b
}

func (w *Writer) wrote(b []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.written += Position(len(b)); cap(b) <= 2*keptBytes {
		w.spare = b[:0]
	}
	w.progress.Broadcast()
}

// Stop drops what is not being written yet. Frames that end after the position
// that it returns have not left, and never will.
func (w *Writer) Stop(err error) Position {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err == nil {
		w.err, w.next.b = err, nil
		w.progress.Broadcast()
	}
	return w.begun
}

// Await waits until all before a position is written, or cannot be.
func (w *Writer) Await(p Position) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.written < p {
		if w.err != nil {
			return w.err
		}
		w.progress.Wait()
	}
	return nil
}

// Flush is Await for all that has been sent.
func (w *Writer) Flush() error {
	w.mu.Lock()
	sent := w.sent
	w.mu.Unlock()
	return w.Await(sent)
}

// AwaitSpace waits while much is unwritten. Its only error is that of ctx.
func (w *Writer) AwaitSpace(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.full() {
		defer context.AfterFunc(ctx, func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.progress.Broadcast()
		})()
	}
	for w.full() && ctx.Err() == nil {
		w.progress.Wait()
	}
	return ctx.Err()
}

func (w *Writer) full() bool { return w.err == nil && w.sent-w.written > maxBufferedBytes }
