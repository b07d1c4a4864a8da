package native

import (
	"maps"
	"sync"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// inFlight is the messages that a session has polled and not settled, which Vega's
// stats request counts.
type inFlight struct {
	session *routing.Session

	mu      sync.Mutex
	ids     map[mailbox.ID]uint64 // with the token of each lease
	pruneAt int
}

func (p *inFlight) add(d mailbox.Delivery) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ids == nil {
		p.ids = map[mailbox.ID]uint64{}
	}
	if p.ids[d.ID] = d.Token; len(p.ids) > p.pruneAt {
		p.prune()
	}
}

// remove forgets a message. It returns the token of its lease, or zero if it was not there.
func (p *inFlight) remove(id mailbox.ID) (token uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	token = p.ids[id]
	delete(p.ids, id)
	return token
}

func (p *inFlight) count() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.prune()
	return len(p.ids)
}

// prune forgets the messages of mailboxes that have been abandoned.
func (p *inFlight) prune() {
	maps.DeleteFunc(p.ids, func(id mailbox.ID, _ uint64) bool {
		_, err := p.session.MailboxOf(id)
		return err != nil
	})
	p.pruneAt = 2*len(p.ids) + 1024
}
