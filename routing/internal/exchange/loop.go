package exchange

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

const (
	hopsHeader     = "x-hop-count"
	exchangeHeader = "x-exchange-name"

	// sourcePause is how often a loop looks for a source that is not there.
	sourcePause = 100 * time.Millisecond
	// A round of copies is sent once selectors have worked for roundTime, or the
	// copies take roundBytes: the first bounds delay, the second memory.
	roundTime  = 20 * time.Millisecond
	roundBytes = 16 << 20
	maxTake    = 1000
)

// transfer is a leased message on its way. It is acked once all its copies are stored.
type transfer struct {
	mailbox.Delivery
	// pending counts the copies that are not stored yet.
	pending int
	// stored has the indexes of the destinations that have their copy.
	stored  []int
	settled bool
}

// loop takes messages from the source, and moves them all before it takes more.
type loop struct {
	*exchange
	name string
	// share is this loop's part of the window.
	share  int
	source handle.Mailbox

	// mu guards the transfers while the batches of a round run side by side.
	mu sync.Mutex
}

// work moves messages until ctx ends. It looks the source up for each take, so the
// mailbox may come, go and restart. It does not declare it: an exchange must not
// undo a deletion, nor draw puts away from another agent that has the mailbox.
func (l *loop) work(ctx context.Context) {
	take := actors.Take{Max: min(l.share, maxTake), Wait: actors.Forever, Holder: l.config.Sources.NewHolder(), Who: "exchange " + l.id}
	for ctx.Err() == nil {
		stopWaiting := l.progress.startWaiting(l.name)
		deliveries, err := l.take(ctx, take)
		stopWaiting()
		if err != nil && ctx.Err() == nil && !errors.Is(err, mailbox.ErrNoMailbox) {
			l.progress.warn("an exchange cannot take from its source, and tries again", l.Source, err)
			sleep(ctx, sourcePause)
		}
		l.move(ctx, l.progress.leasesBegan(deliveries))
	}
}

func (l *loop) take(ctx context.Context, take actors.Take) ([]mailbox.Delivery, error) {
	for {
		if l.source = l.config.Sources.ByName(l.Source); l.source != nil {
			return l.source.Take(ctx, take)
		}
		if !sleep(ctx, sourcePause) {
			return nil, ctx.Err()
		}
	}
}

// move ends every lease, whatever happens: with an ack, or by returning the message.
func (l *loop) move(ctx context.Context, transfers []*transfer) {
	defer func() {
		for _, t := range transfers {
			l.settle(t, mailbox.Return)
		}
	}()
	for left := transfers; len(left) > 0 && ctx.Err() == nil; {
		r := round{batches: map[int]*batch{}}
		for began := time.Now(); len(left) > 0 && r.bytes < roundBytes && time.Since(began) < roundTime; left = left[1:] {
			l.route(&r, left[0])
		}
		l.send(ctx, slices.Collect(maps.Values(r.batches)))
	}
}

// settle ends a lease, and waits for no sync. The mailbox serves it before this
// loop's next take, and an ack that is lost in a crash means only that the message
// is moved again.
func (l *loop) settle(t *transfer, verb mailbox.Verb) {
	if !t.settled {
		t.settled = true
		l.progress.leaseEnded(t, verb == mailbox.Ack, 2*l.Window)
		l.source.Settle(mailbox.Settlement{ID: t.ID, Verb: verb, Token: t.Token}, nil)
	}
}

// round is the copies that are sent together, by the index of their destination.
type round struct {
	batches map[int]*batch
	bytes   int
}

// The indexes of the two mailboxes that are not among the destinations.
const (
	noRouteIndex     = -1
	tooManyHopsIndex = -2
)

func (r *round) add(index int, name string, t *transfer, m *mailbox.Message) {
	if r.batches[index] == nil {
		r.batches[index] = &batch{index: index, mailbox: name}
	}
	b := r.batches[index]
	b.transfers, b.copies = append(b.transfers, t), append(b.copies, m)
	r.bytes += m.Size()
	t.pending++
}

// route adds a message's copies to the round.
func (l *loop) route(r *round, t *transfer) {
	// The delay and the tries belong to the mailbox that the message is leaving.
	m := *t.Message
	m.NotBefore, m.Tries = time.Time{}, 0
	hops, _ := strconv.ParseUint(m.Headers.Get(hopsHeader), 10, 64) // 0 unless it is a number
	if hops >= uint64(l.config.MaxHops) {
		m.Headers = m.Headers.With(exchangeHeader, l.id)
		r.add(tooManyHopsIndex, l.TooManyHops, t, &m)
		return
	}
	m.Headers = m.Headers.With(hopsHeader, strconv.FormatUint(hops+1, 10))
	for i, destination := range l.Destinations {
		if slices.Contains(t.stored, i) {
			continue
		}
		if own, err := l.selectFor(i, &m); err != nil {
			l.progress.selectorFailed(destination.Mailbox, err)
		} else if own != nil {
			r.add(i, destination.Mailbox, t, own)
		}
	}
	switch {
	case t.pending > 0:
	case len(t.stored) > 0:
		l.settle(t, mailbox.Ack)
	default:
		m.Headers = m.Headers.With(exchangeHeader, l.id)
		r.add(noRouteIndex, l.NoRoute, t, &m)
	}
}

// selectFor returns a destination's copy, or nil if it gets none.
func (l *loop) selectFor(destination int, m *mailbox.Message) (*mailbox.Message, error) {
	if l.Destinations[destination].Selector == nil {
		return m, nil
	}
	v, err := l.engine.Run(l.Destinations[destination].Selector, m)
	if v == nil {
		return nil, err
	}
	if v.Changed {
		v.Message.Headers = v.Message.Headers.With(hopsHeader, m.Headers.Get(hopsHeader)) // or a loop might never end
		if _, err := l.config.Limits.CheckBatch([]*mailbox.Message{v.Message}); err != nil {
			return nil, err
		}
	}
	return v.Message, Schedule{Mature: v.Mature, Delay: v.Delay, Tries: v.Tries}.Apply(v.Message)
}
