package replication

import (
	"context"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
)

const (
	// shipmentsWithin is how long Convert lets other agents' outboxes deliver to the local mailbox.
	shipmentsWithin = 500 * time.Millisecond
	// convertWithin is how long Convert waits for the messages that can be handed over at once.
	convertWithin = 10 * time.Second
)

// conversions is the local mailboxes whose names have become replicated.
type conversions struct {
	mu sync.Mutex
	// noted has the names that may need one.
	noted map[string]bool
	// postponed counts, for each name, the calls of Convert that will start its conversion themselves.
	postponed map[string]int
	running   map[*actors.Mailbox]*conversion
}

func (cs *conversions) note(name string) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.noted == nil {
		cs.noted = map[string]bool{}
	}
	cs.noted[name] = true
}

// postpone keeps a name's conversion from starting, until resume is called.
func (cs *conversions) postpone(name string) (resume func()) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.postponed == nil {
		cs.postponed = map[string]int{}
	}
	cs.postponed[name]++
	return func() {
		cs.mu.Lock()
		if cs.postponed[name]--; cs.postponed[name] == 0 {
			delete(cs.postponed, name)
		}
		cs.mu.Unlock()
		cs.note(name)
	}
}

func (cs *conversions) isPostponed(name string) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.postponed[name] > 0
}

// Declared must be called for each new local mailbox. Its name may have become replicated at the same moment.
func (n *Node) Declared(name string) {
	if n.plan.Load() != nil {
		n.conversions.note(name)
	}
}

// resumeConversions must come before any other agent can put. The last run may have passed
// an outbox's batch on to the replicated mailbox, and the local one would store it again.
func (n *Node) resumeConversions() {
	for _, name := range n.client.Names() {
		n.startConversion(n.client.ByName(name))
	}
}

// startConversions looks at the names that have been noted.
func (n *Node) startConversions() {
	cs := &n.conversions
	cs.mu.Lock()
	noted := cs.noted
	cs.noted = nil
	cs.mu.Unlock()
	for name := range noted {
		m := n.client.ByName(name)
		if m == nil {
			continue
		}
		if !cs.isPostponed(name) {
			n.startConversion(m)
		}
		n.network.HandOver(name)
	}
}

// startConversion returns nil if there is no local mailbox of that name.
func (n *Node) startConversion(to *forward.Mailbox) *conversion {
	from, cs := n.config.Registry.Lookup(to.Name()), &n.conversions
	if from == nil {
		return nil
	}
	cs.mu.Lock()
	c := cs.running[from]
	if c != nil {
		cs.mu.Unlock()
		return c
	}
	if cs.running == nil {
		cs.running = map[*actors.Mailbox]*conversion{}
	}
	c = &conversion{Node: n, from: from, to: successor{to, make(chan struct{})}, ended: make(chan struct{})}
	cs.running[from] = c
	cs.mu.Unlock()
	from.Redirect(c.to)
	n.spawn(func() {
		c.run()
		cs.mu.Lock()
		delete(cs.running, from)
		cs.mu.Unlock()
		close(c.ended)
		cs.note(from.Name()) // the replicated mailbox may have been replaced by another
	})
	return c
}

// Convert replaces a local mailbox with a replicated one that has these settings.
func (n *Node) Convert(ctx context.Context, name string, settings mailbox.Settings) error {
	if n.plan.Load() == nil {
		return errNoHolders
	}
	resume := n.conversions.postpone(name)
	to, _, err := n.client.Convert(ctx, name, settings)
	if err == nil {
		n.awaitShipments(name)
	}
	if resume(); err != nil {
		return err
	}
	if c := n.startConversion(to); c != nil {
		ctx, cancel := context.WithTimeout(ctx, convertWithin)
		defer cancel()
		select {
		case <-c.to.arrived:
		case <-c.ended:
		case <-ctx.Done(): // It goes on.
			return nil
		}
	}
	to.Converted() // The conversion does so too, but a declare that was sent to a later leader has made puts wait there.
	return nil
}

// awaitShipments returns once nothing more comes to a local mailbox. What was in the other
// agents' outboxes then stays in front of their new puts, which wait at the leader meanwhile.
func (n *Node) awaitShipments(name string) {
	from := n.config.Registry.Lookup(name)
	if from == nil || len(n.network.Agents()) == 0 {
		return
	}
	for began := time.Now(); time.Since(began) < shipmentsWithin; {
		puts := from.Stats().Totals.Puts
		if !n.sleep(convertPause) || from.Stats().Totals.Puts == puts {
			return
		}
	}
}
