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
	ids     map[mailbox.ID]bool
	pruneAt int
}

func (p *inFlight) add(id mailbox.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ids == nil {
		p.ids = map[mailbox.ID]bool{}
	}
	if p.ids[id] = true; len(p.ids) > p.pruneAt {
		p.prune()
	}
}

func (p *inFlight) remove(id mailbox.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.ids, id)
}

func (p *inFlight) count() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.prune()
	return len(p.ids)
}

// prune forgets the messages of mailboxes that have been abandoned.
func (p *inFlight) prune() {
	maps.DeleteFunc(p.ids, func(id mailbox.ID, _ bool) bool {
		_, err := p.session.MailboxOf(id)
		return err != nil
	})
	p.pruneAt = 2*len(p.ids) + 1024
}
