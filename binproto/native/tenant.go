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

// tenant is all that a connection holds on the agent, and the changes that both
// kinds of request make. Those with a done function take effect in the order of
// the calls, and call it after the sync.
type tenant struct {
	session  *routing.Session
	pipeline routing.Pipeline
	// ctx ends when the tenant leaves, and with it the takes that wait.
	ctx    context.Context
	cancel context.CancelFunc
	wills  wills
	polled polled
}

func newTenant(c *connection, session *routing.Session) *tenant {
	t := &tenant{session: session, pipeline: session.Pipeline()}
	t.ctx, t.cancel = context.WithCancel(c.ctx)
	t.wills = wills{session: session, limits: c.server.limits, log: c.log}
	t.polled = polled{session: session}
	return t
}

// leave releases everything. Later requests from anyone find that done.
func (t *tenant) leave() {
	t.cancel()
	t.pipeline.Drain()
	t.session.Close()
	t.wills.execute()
	t.pipeline.Sync(nil)
	t.pipeline.Drain()
}

func (t *tenant) synced(err error, done func(error)) {
	if err != nil {
		done(err)
	} else {
		t.pipeline.Sync(done)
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
func (t *tenant) declare(f *wire.Fields, done func(error)) {
	var settings mailbox.Settings
	created, err := false, patch(f)(&settings)
	if err == nil {
		created, err = t.pipeline.Declare(f.Name, settings)
	}
	if err == nil && !created && t.wouldChange(f) {
		err = t.pipeline.Configure(f.Name, patch(f))
	}
	t.synced(err, done)
}

// wouldChange spares a producer the right to manage a mailbox that is as it says.
func (t *tenant) wouldChange(f *wire.Fields) bool {
	if f.Settings == nil {
		return false
	}
	stats, err := t.session.Stats(f.Name)
	wanted := stats.Settings
	return err != nil || patch(f)(&wanted) != nil || !reflect.DeepEqual(wanted, stats.Settings)
}

func (t *tenant) configure(f *wire.Fields, done func(error)) {
	t.synced(t.pipeline.Configure(f.Name, patch(f)), done)
}

func (t *tenant) declareEphemeral(f *wire.Fields, done func(error)) { done(t.wills.declare(f.Name)) }

func (t *tenant) abandon(f *wire.Fields, done func(error)) {
	err := t.pipeline.Abandon(f.Name, actors.KeepReferrers)
	if err == nil {
		t.wills.abandoned(f.Name)
	} else if errors.Is(err, mailbox.ErrNoMailbox) && !t.session.Elsewhere(f.Name) {
		err = nil
	}
	t.synced(err, done)
}

func (t *tenant) put(f *wire.Fields, done func(routing.Receipt, error)) {
	if len(f.Delays) > 0 && len(f.Delays) != len(f.Messages) {
		done(routing.Receipt{}, mailbox.ErrInvalid.With("Delays must have one duration for each message"))
		return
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
		done(routing.Receipt{}, t.wills.set(messages))
		return
	}
	t.pipeline.Put(routing.Put{Mailbox: f.Name, Messages: messages, Everywhere: f.Everywhere}, done)
}

// settling returns the change that ends or extends a lease.
func settling(verb mailbox.Verb) change {
	return func(t *tenant, f *wire.Fields, done func(error)) {
		how := mailbox.Settlement{ID: f.MessageID, Verb: verb, For: f.Delay, Delivery: f.Delivery}
		if verb == mailbox.Extend {
			how.For = f.Lease
		} else {
			t.polled.remove(f.MessageID)
		}
		if f.MessageID.IsZero() {
			done(mailbox.ErrNoMessage.With("MessageId is not an ID that an agent has issued"))
		} else {
			t.pipeline.Settle(how, done)
		}
	}
}
