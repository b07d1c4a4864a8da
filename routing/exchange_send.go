package routing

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

// leg is a round's copies for one mailbox, in order, with the transfer of each.
type leg struct {
	index     int
	mailbox   string
	copies    []*mailbox.Message
	transfers []*transfer
}

// send runs the legs side by side, so that they share a sync, and a full
// mailbox keeps no copy of this round from the others.
func (l *exchangeLoop) send(ctx context.Context, legs []*leg) {
	var wg sync.WaitGroup
	panics := make(chan any, len(legs))
	for _, g := range legs {
		wg.Go(func() {
			defer func() {
				if cause := recover(); cause != nil {
					panics <- cause
				}
			}()
			l.sendLeg(ctx, g)
		})
	}
	wg.Wait()
	if len(panics) > 0 {
		panic(<-panics) // on the goroutine that the actor supervises
	}
}

// sendLeg returns when every copy is stored. After a stop it returns instead of
// waiting, so a stop leaves a message half done only if a mailbox refuses it.
func (l *exchangeLoop) sendLeg(ctx context.Context, g *leg) {
	for size, pause := len(g.copies), firstRetry; len(g.copies) > 0; {
		size = min(size, len(g.copies))
		err := l.put(g.mailbox, g.copies[:size])
		if size == 1 && isFinalRefusal(err) {
			l.journal.warn("a mailbox can never take an exchange's copy, which goes to "+mailbox.Undeliverable, g.mailbox, err)
			letter := g.copies[0].AsDeadLetter(g.mailbox, g.transfers[0].ID, err.Error())
			err = l.put(mailbox.Undeliverable, []*mailbox.Message{letter})
		}
		switch {
		case err == nil:
			l.arrived(g.index, g.transfers[:size])
			g.copies, g.transfers = g.copies[size:], g.transfers[size:]
			size, pause = 2*size, firstRetry
		case size > 1: // a put is all or nothing, and a smaller one may fit
			size = 1
		default:
			l.journal.warn("a mailbox refuses an exchange's copy, and the exchange waits", g.mailbox, err)
			if !rest(ctx, pause) {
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

// put waits even after a stop: only its outcome says whether the source may be acked.
func (l *exchangeLoop) put(name string, copies []*mailbox.Message) error {
	// A duplicate counts as stored, unless its twin is the message that is about to be acked.
	batch := actors.Put{Messages: copies, SkipDuplicates: name != l.Source.Mailbox()}
	return actors.AwaitErr(context.Background(), func(done func(error)) { l.router.deliver(name, batch, done) })
}

func (l *exchangeLoop) arrived(leg int, transfers []*transfer) {
	l.tally.Lock()
	defer l.tally.Unlock()
	for _, t := range transfers {
		t.placed = append(t.placed, leg)
		if t.owed--; t.owed == 0 {
			l.settle(t, mailbox.Ack)
		}
	}
}
