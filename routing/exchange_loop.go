package routing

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
)

const (
	hopsHeader     = "x-hop-count"
	exchangeHeader = "x-exchange-name"
	maxHops        = 17
	noRoute        = "__no_route__"
	tooManyHops    = "__too_many_hops__"

	// sourcePause is how often a loop looks for a source that is not there.
	sourcePause = 100 * time.Millisecond
	// A round of copies is sent once selectors have worked for roundTime, or the
	// copies take roundBytes: the first bounds delay, the second memory.
	roundTime  = 20 * time.Millisecond
	roundBytes = 16 << 20
	maxTake    = 1000
)

// transfer is a leased message on its way. It is acked when it owes no copy.
type transfer struct {
	mailbox.Delivery
	owed int
	// placed is the legs that have their copy.
	placed []int
	ended  bool
}

// exchangeLoop takes batches from the source, and moves each before it takes the next.
type exchangeLoop struct {
	*exchange
	name string
	// share is its part of the window.
	share  int
	source *actors.Mailbox

	// tally guards the transfers while the legs of a round run side by side.
	tally sync.Mutex
}

// run looks the source up for each batch, so the mailbox may come, go and
// restart. It does not declare it: an exchange must not undo a deletion, nor
// draw puts away from another agent that has the mailbox.
func (l *exchangeLoop) run(ctx context.Context) {
	take := actors.Take{Max: min(l.share, maxTake), Wait: actors.Forever, Holder: l.router.registry.NewHolder(), Who: "exchange " + l.id}
	for ctx.Err() == nil {
		over := l.journal.await(l.name)
		deliveries, err := l.take(ctx, take)
		over()
		if err != nil && ctx.Err() == nil && !errors.Is(err, mailbox.ErrNoMailbox) {
			l.journal.warn("an exchange cannot take from its source, and tries again", l.Source.Mailbox(), err)
			rest(ctx, sourcePause)
		}
		l.move(ctx, l.journal.open(deliveries))
	}
}

func (l *exchangeLoop) take(ctx context.Context, take actors.Take) ([]mailbox.Delivery, error) {
	for {
		if l.source = l.router.registry.Lookup(l.Source.Mailbox()); l.source != nil {
			return l.source.Take(ctx, take)
		}
		if !rest(ctx, sourcePause) {
			return nil, ctx.Err()
		}
	}
}

// move ends every lease, whatever happens: with an ack, or by returning the message.
func (l *exchangeLoop) move(ctx context.Context, transfers []*transfer) {
	defer func() {
		for _, t := range transfers {
			l.settle(t, mailbox.Return)
		}
	}()
	for left := transfers; len(left) > 0 && ctx.Err() == nil; {
		r := round{legs: map[int]*leg{}}
		for began := time.Now(); len(left) > 0 && r.bytes < roundBytes && time.Since(began) < roundTime; left = left[1:] {
			l.route(&r, left[0])
		}
		l.send(ctx, slices.Collect(maps.Values(r.legs)))
	}
}

// settle waits for no sync. The mailbox serves it before this loop's next take,
// and an ack that is lost in a crash means only that the message is moved again.
func (l *exchangeLoop) settle(t *transfer, verb mailbox.Verb) {
	if !t.ended {
		t.ended = true
		l.journal.close(t, verb == mailbox.Ack, 2*l.Options.WindowOrDefault())
		l.source.Settle(mailbox.Settlement{ID: t.ID, Verb: verb, Delivery: t.Deliveries}, nil)
	}
}

// round is the copies that are sent together. A destination's leg has its index.
type round struct {
	legs  map[int]*leg
	bytes int
}

// The legs that are no destination's.
const (
	noRouteLeg     = -1
	tooManyHopsLeg = -2
)

func (r *round) add(index int, name string, t *transfer, m *mailbox.Message) {
	if r.legs[index] == nil {
		r.legs[index] = &leg{index: index, mailbox: name}
	}
	g := r.legs[index]
	g.transfers, g.copies = append(g.transfers, t), append(g.copies, m)
	r.bytes += m.Size()
	t.owed++
}

// route adds a message's copies to the round.
func (l *exchangeLoop) route(r *round, t *transfer) {
	// The wait and the tries belong to the mailbox that the message is leaving.
	m := *t.Message
	m.NotBefore, m.Tries = time.Time{}, 0
	hops, _ := strconv.ParseUint(m.Headers.Get(hopsHeader), 10, 64) // 0 unless it is a number
	if hops >= maxHops {
		m.Headers = m.Headers.With(exchangeHeader, l.id)
		r.add(tooManyHopsLeg, l.beside(tooManyHops), t, &m)
		return
	}
	m.Headers = m.Headers.With(hopsHeader, strconv.FormatUint(hops+1, 10))
	for i, route := range l.Destinations {
		if slices.Contains(t.placed, i) {
			continue
		}
		if own, err := l.selectFor(i, &m); err != nil {
			l.journal.selectorFailed(route.Mailbox(), err)
		} else if own != nil {
			r.add(i, route.Mailbox(), t, own)
		}
	}
	switch {
	case t.owed > 0:
	case len(t.placed) > 0:
		l.settle(t, mailbox.Ack)
	default:
		m.Headers = m.Headers.With(exchangeHeader, l.id)
		r.add(noRouteLeg, l.beside(noRoute), t, &m)
	}
}

// selectFor returns a destination's copy, or nil if it gets none.
func (l *exchangeLoop) selectFor(destination int, m *mailbox.Message) (*mailbox.Message, error) {
	if l.selectors[destination] == nil {
		return m, nil
	}
	v, err := l.engine.Run(l.selectors[destination], m)
	if v == nil {
		return nil, err
	}
	if v.Changed {
		v.Message.Headers = v.Message.Headers.With(hopsHeader, m.Headers.Get(hopsHeader)) // or a loop might never end
		if _, err := l.router.config.Limits.CheckBatch([]*mailbox.Message{v.Message}); err != nil {
			return nil, err
		}
	}
	return v.Message, Schedule{Mature: v.Mature, Delay: v.Delay, Tries: v.Tries}.Apply(v.Message)
}
