package replication

import (
	"context"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
)

// convertWithin is how long Convert waits for the messages that can be handed over at once.
const convertWithin = 10 * time.Second

// conversions is the local mailboxes whose names have become replicated.
type conversions struct {
	mu sync.Mutex
	// noted has the names that may need one.
	noted map[string]bool
	// commanded counts the calls of Convert that are running, by name.
	commanded map[string]int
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

// count adds to the calls of Convert for a name.
func (cs *conversions) count(name string, calls int) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.commanded == nil {
		cs.commanded = map[string]int{}
	}
	if cs.commanded[name] += calls; cs.commanded[name] == 0 {
		delete(cs.commanded, name)
	}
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
		if m := n.client.ByName(name); m != nil {
			n.startConversion(m)
			n.network.HandOver(name)
		}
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
	cs.running[from], c.commanded = c, cs.commanded[to.Name()] > 0
	cs.mu.Unlock()
	if !c.commanded {
		from.Redirect(c.to)
	}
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
	n.conversions.count(name, 1)
	defer n.conversions.count(name, -1)
	to, _, err := n.client.Convert(ctx, name, settings)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, convertWithin)
	defer cancel()
	if n.awaitArrival(ctx, to) {
		to.Converted() // The conversion does so too, but a declare that was sent to a later leader has made puts wait there.
	}
	return nil
}

// awaitArrival reports whether all that can be handed over at once has arrived before ctx ended. The conversion goes on either way.
func (n *Node) awaitArrival(ctx context.Context, to *forward.Mailbox) bool {
	for !to.Gone() && n.ctx.Err() == nil {
		c := n.startConversion(to)
		if c == nil {
			return true
		}
		arrived := c.to.arrived
		if c.to.Mailbox != to { // That one was abandoned, and its conversion is about to end.
			arrived = nil
		}
		select {
		case <-arrived:
			return true
		case <-c.ended:
		case <-n.ctx.Done():
		case <-ctx.Done():
			return false
		}
	}
	return false
}
