package routing

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/handle"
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
	if _, err := r.resolve(ctx, Put{Mailbox: name}, nil); err != nil {
		return err
	}
	// A mailbox that has just gone needs no pause.
	if err := setPaused(ctx, r.mailboxes.ByName(name), paused); err != nil && !errors.Is(err, mailbox.ErrNoMailbox) {
		return err
	}
	r.sharePause(name, paused)
	return r.durable(ctx)
}

// setPaused changes one mailbox's setting. m may be nil.
func setPaused(ctx context.Context, m handle.Mailbox, paused bool) error {
	if m == nil || m.Settings().Paused == paused {
		return nil
	}
	return m.Configure(ctx, func(settings *mailbox.Settings) error {
		settings.Paused = paused
		return nil
	}, nil)
}

// followPause applies a change in the shared map to the local mailbox of that
// name. It runs with the map locked, so it must not wait for another agent.
func (r *Router) followPause(name string, value json.RawMessage) {
	_ = setPaused(context.Background(), r.mailboxes.Local.ByName(name), len(value) > 0) // fails only if it is gone
}

// sharePause tells the other agents of a pause or a resume.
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

// declare makes a mailbox, which starts paused if other agents have paused ones of
// its name. A pause does not outlive the last mailbox of its name.
func (r *Router) declare(ctx context.Context, name string, settings mailbox.Settings, done func(error)) (handle.Mailbox, bool, error) {
	shared := r.cluster != nil && len(r.shared.Get(pausePrefix+name)) > 0
	settings.Paused = settings.Paused || shared && len(r.holders(name, nil)) > 0
	m, created, err := r.mailboxes.Declare(ctx, name, settings, done)
	if created && settings.Paused != shared {
		r.sharePause(name, settings.Paused)
	}
	return m, created, err
}
