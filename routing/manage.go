package routing

import (
	"context"
	"errors"
	"strings"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// Declare makes a mailbox on this agent, or a replicated one. One that is there keeps its settings.
func (s *Session) Declare(ctx context.Context, name string, settings mailbox.Settings) (created bool, err error) {
	if _, created, err = s.declare(ctx, name, settings, nil); err != nil {
		return false, err
	}
	return created, s.router.durable(ctx)
}

func (s *Session) declare(ctx context.Context, name string, settings mailbox.Settings, done func(error)) (handle.Mailbox, bool, error) {
	if name != mailbox.Default {
		if err := mailbox.CheckName(name); err != nil {
			return nil, false, err
		}
	}
	right := access.See
	if settings.Paused { // A pause reaches the mailboxes of this name on other agents too.
		right = access.Take
	} else if settings != (mailbox.Settings{}) && !s.user.Has(access.Put, name) && s.router.mailboxes.ByName(name) == nil {
		right = access.Take // A worker may make the mailbox that it waits on, but not choose its settings.
	}
	if err := s.user.Check(right, name); err != nil {
		return nil, false, err
	}
	if err := s.checkTarget(mailbox.Settings{}, settings); err != nil {
		return nil, false, err
	}
	// The registry keeps the name, which must not pin a request's buffer.
	return s.router.declare(ctx, strings.Clone(name), settings, done)
}

// checkTarget keeps dead letters from being a way into a forbidden mailbox.
func (s *Session) checkTarget(old, settings mailbox.Settings) error {
	if settings.DeadLetter == "" || settings.DeadLetter == old.DeadLetter {
		return nil
	}
	return s.user.Check(access.Put, settings.DeadLetter)
}

// Configure lets change edit a copy of a mailbox's settings, and applies
// the result. change must be quick, and must not call the session. For a replicated
// mailbox it is called again if another change came first. Setting Replicated converts a local mailbox.
func (s *Session) Configure(ctx context.Context, name string, change func(*mailbox.Settings) error) error {
	if err := s.configure(ctx, name, change, nil); err != nil {
		return err
	}
	return s.router.durable(ctx)
}

// errConvert stops a change that makes a local mailbox replicated, which is more than a new setting.
var errConvert = errors.New("the mailbox must be converted")

func (s *Session) configure(ctx context.Context, name string, change func(*mailbox.Settings) error, done func(error)) error {
	m, err := s.managed(name)
	if err != nil {
		return err
	}
	var was, is mailbox.Settings
	err = m.Configure(ctx, func(settings *mailbox.Settings) error {
		was = *settings
		if err := change(settings); err != nil {
			return err
		}
		is = *settings
		if err := s.checkTarget(was, is); err != nil || was.Replicated || !is.Replicated {
			return err
		}
		return errConvert
	}, done)
	if errors.Is(err, errConvert) {
		if err = s.router.replication.Convert(ctx, name, is); err == nil && done != nil {
			done(nil)
		}
	}
	if err != nil {
		return err
	}
	if was.Paused != is.Paused {
		s.router.sharePause(name, is.Paused)
	}
	if !samePointee(was.DeleteWhenUnused, is.DeleteWhenUnused) {
		s.tellWatchers(name)
	}
	return nil
}

// Abandon deletes a mailbox with its messages and bindings.
func (s *Session) Abandon(ctx context.Context, name string, referrers actors.Referrers) error {
	if err := s.abandon(ctx, name, referrers, nil); err != nil {
		return err
	}
	return s.router.durable(ctx)
}

func (s *Session) abandon(ctx context.Context, name string, referrers actors.Referrers, done func(error)) error {
	m, err := s.managed(name)
	if err != nil {
		return err
	}
	return m.Abandon(ctx, referrers, done)
}

// Purge empties a mailbox, and returns how many messages it held.
func (s *Session) Purge(ctx context.Context, name string) (int, error) {
	m, err := s.source(access.Take, name)
	if err != nil {
		return 0, err
	}
	return m.Purge(ctx)
}
