package exchange

import (
	"context"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

// The pause after a refusal doubles from the first of these to the second.
const (
	firstRetry = 10 * time.Millisecond
	lastRetry  = time.Second
)

// batch is a round's copies for one mailbox, in order, with the transfer of each.
type batch struct {
	index     int
	mailbox   string
	copies    []*mailbox.Message
	transfers []*transfer
}

// send runs the batches side by side, so that they share a sync, and a full
// mailbox keeps no copy of this round from the others.
func (l *loop) send(ctx context.Context, batches []*batch) {
	var wg sync.WaitGroup
	panics := make(chan any, len(batches))
	for _, b := range batches {
		wg.Go(func() {
			defer func() {
				if cause := recover(); cause != nil {
					panics <- cause
				}
			}()
			l.sendBatch(ctx, b)
		})
	}
	wg.Wait()
	if len(panics) > 0 {
		panic(<-panics) // on the goroutine that the actor supervises
	}
}

// sendBatch returns when every copy is stored. After a stop it returns instead of
// waiting, so a stop leaves a message half done only if a mailbox refuses it.
func (l *loop) sendBatch(ctx context.Context, b *batch) {
	for size, pause := len(b.copies), firstRetry; len(b.copies) > 0; {
		size = min(size, len(b.copies))
		err := l.put(b.mailbox, b.copies[:size])
		if size == 1 && isFinalRefusal(err) {
			l.progress.warn("a mailbox can never take an exchange's copy, which goes to "+mailbox.Undeliverable, b.mailbox, err)
			letter := b.copies[0].AsDeadLetter(b.mailbox, b.transfers[0].ID, err.Error())
			err = l.put(mailbox.Undeliverable, []*mailbox.Message{letter})
		}
		switch {
		case err == nil:
			l.noteStored(b.index, b.transfers[:size])
			b.copies, b.transfers = b.copies[size:], b.transfers[size:]
			size, pause = 2*size, firstRetry
		case size > 1: // a put is all or nothing, and a smaller one may fit
			size = 1
		default:
			l.progress.warn("a mailbox refuses an exchange's copy, and the exchange waits", b.mailbox, err)
			if !sleep(ctx, pause) {
				return
			}
			pause = min(2*pause, lastRetry)
		}
	}
}

// isFinalRefusal is true if waiting would not help.
func isFinalRefusal(err error) bool {
	if err == nil {
		return false
	}
	code := mailbox.CodeOf(err)
	return code == mailbox.ErrTooLarge || code == mailbox.ErrKeyRange || code == mailbox.ErrInvalid || code == mailbox.ErrDuplicate
}

// put stores copies. It waits even after a stop, because only its outcome says
// whether the source may be acked.
func (l *loop) put(name string, copies []*mailbox.Message) error {
	// A duplicate counts as stored, unless what it duplicates is the message that is about to be acked.
	put := actors.Put{Messages: copies, SkipDuplicates: name != l.Source}
	return actors.AwaitErr(context.Background(), func(done func(error)) { l.config.Deliver(name, put, done) })
}

func (l *loop) noteStored(destination int, transfers []*transfer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range transfers {
		t.stored = append(t.stored, destination)
		if t.pending--; t.pending == 0 {
			l.settle(t, mailbox.Ack)
		}
	}
}
