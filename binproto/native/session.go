package native

import (
	"context"
	"errors"
	"reflect"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
	"github.com/lyra-mq/lyra/routing"
)

// session is all that a connection holds on the agent, and the changes that both
// kinds of request make. Those with a done function take effect in the order of
// the calls, and call it after the sync.
type session struct {
	routing  *routing.Session
	pipeline routing.Pipeline
	// ctx ends when the session closes, and with it the takes that wait.
	ctx    context.Context
	cancel context.CancelFunc
	wills  lastWills
	polled inFlight
}

func newSession(c *connection, opened *routing.Session) *session {
	s := &session{routing: opened, pipeline: opened.Pipeline()}
	s.ctx, s.cancel = context.WithCancel(c.ctx)
	s.wills = lastWills{session: opened, limits: c.server.limits, log: c.log}
	s.polled = inFlight{session: opened}
	return s
}

// close gives back the leases, abandons the ephemeral mailboxes and puts the last
// wills. Later requests from anyone find that done.
func (s *session) close() {
	s.cancel()
	s.pipeline.Drain()
	s.routing.Close()
	s.wills.putAll()
	s.pipeline.Sync(nil)
	s.pipeline.Drain()
}

// synced calls done with err, or else once the changes so far are on the disk.
func (s *session) synced(err error, done func(error)) {
	if err != nil {
		done(err)
	} else {
		s.pipeline.Sync(done)
	}
}

func patch(f *wire.Fields) func(*mailbox.Settings) error {
	return func(settings *mailbox.Settings) error {
		if f.Settings == nil {
			return nil
		}
		return codec.PatchSettings(settings, f.Settings)
	}
}

// declare also brings a mailbox that is there in line with the settings.
func (s *session) declare(f *wire.Fields, done func(error)) {
	var settings mailbox.Settings
	created, err := false, patch(f)(&settings)
	if err == nil {
		created, err = s.pipeline.Declare(f.Name, settings)
	}
	if err == nil && !created && s.wouldChange(f) {
		err = s.pipeline.Configure(f.Name, patch(f))
	}
	s.synced(err, done)
}

// wouldChange reports whether a declare's settings differ from the mailbox's. If
// they do not, the client needs no right to manage the mailbox.
func (s *session) wouldChange(f *wire.Fields) bool {
	if f.Settings == nil {
		return false
	}
	stats, err := s.routing.Stats(f.Name)
	wanted := stats.Settings
	return err != nil || patch(f)(&wanted) != nil || !reflect.DeepEqual(wanted, stats.Settings)
}

func (s *session) configure(f *wire.Fields, done func(error)) {
	s.synced(s.pipeline.Configure(f.Name, patch(f)), done)
}

func (s *session) declareEphemeral(f *wire.Fields, done func(error)) { done(s.wills.declare(f.Name)) }

func (s *session) abandon(f *wire.Fields, done func(error)) {
	err := s.pipeline.Abandon(f.Name, actors.KeepReferrers)
	if err == nil {
		s.wills.abandoned(f.Name)
	} else if errors.Is(err, mailbox.ErrNoMailbox) && !s.routing.Elsewhere(f.Name) {
		err = nil
	}
	s.synced(err, done)
}

func (s *session) put(f *wire.Fields, done func(routing.Receipt, error)) {
	if len(f.Delays) > 0 && len(f.Delays) != len(f.Messages) {
		done(routing.Receipt{}, mailbox.ErrInvalid.With("Delays must have one duration for each message"))
		return
	}
	if f.Has&wire.IdempotencyKey != 0 {
		if err := checkIdempotencyKey(f); err != nil {
			done(routing.Receipt{}, err)
			return
		}
	}
	// A program may forward what it took. What the agent added then is dropped.
	messages := make([]*mailbox.Message, len(f.Messages))
	for i, d := range f.Messages {
		messages[i], d.Topic = d.Message, ""
	}
	if len(f.Delays) > 0 {
		now := time.Now()
		for i, delay := range f.Delays {
			if delay > 0 {
				messages[i].NotBefore = now.Add(delay)
			}
		}
	}
	if f.Name == willCommand {
		done(routing.Receipt{}, s.wills.set(messages))
		return
	}
	s.pipeline.Put(routing.Put{Mailbox: f.Name, Messages: messages, Everywhere: f.Everywhere, IdempotencyKey: f.IdempotencyKey}, done)
}

// checkIdempotencyKey refuses a key that would have no effect, such as the empty one.
func checkIdempotencyKey(f *wire.Fields) error {
	switch {
	case f.IdempotencyKey == "":
		return mailbox.ErrInvalid.With("the idempotency key is empty")
	case f.Name == willCommand:
		return mailbox.ErrInvalid.With("a last will cannot have an idempotency key")
	}
	return mailbox.CheckIdempotencyKey(f.IdempotencyKey)
}
