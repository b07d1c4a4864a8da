package routing

import (
	"context"
	"encoding/json"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
)

// pausePrefix and a mailbox's name are a key in the shared map. Its value is
// true while the mailboxes of that name are paused. Each one's own setting is
// what counts; the map only carries a change to the other agents.
const pausePrefix = "pause/"

// Pause stops or resumes deliveries from the mailboxes of this name, on every
// agent. If no agent has one, it is ErrNoMailbox.
func (s *Session) Pause(ctx context.Context, name string, paused bool) error {
	if mailbox.IsSystem(name) {
		return errSystem(name)
	}
	if err := s.user.Check(access.Take, name); err != nil {
		return err
	}
	r := s.router
	if _, err := r.resolve(Put{Mailbox: name}, nil); err != nil {
		return err
	}
	r.pauseHere(name, paused)
	r.sharePause(name, paused)
	return r.durable(ctx)
}

func (r *Router) pauseHere(name string, paused bool) {
	if m := r.registry.Lookup(name); m != nil && m.Settings().Paused != paused {
		_ = r.registry.Configure(m, func(settings *mailbox.Settings) error { // fails only if it is gone
			settings.Paused = paused
			return nil
		}, nil)
	}
}

func (r *Router) sharePause(name string, paused bool) {
	if r.cluster == nil {
		return
	}
	_ = r.shared.Update(pausePrefix+name, func(json.RawMessage) (json.RawMessage, error) { // valid JSON cannot fail
		if paused {
			return json.RawMessage("true"), nil
		}
		return nil, nil
	})
}

// declare makes a mailbox that joins paused ones of its name start paused. A
// pause does not outlive the last mailbox of its name.
func (r *Router) declare(name string, settings mailbox.Settings, done func(error)) (*actors.Mailbox, bool, error) {
	shared := r.cluster != nil && len(r.shared.Get(pausePrefix+name)) > 0
	settings.Paused = settings.Paused || shared && len(r.holders(name, nil)) > 0
	m, created, err := r.registry.Declare(name, settings, done)
	if created && settings.Paused != shared {
		r.sharePause(name, settings.Paused)
	}
	return m, created, err
}
