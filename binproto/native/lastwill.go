package native

import (
	"context"
	"log/slog"
	"sync"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// willCommand is the name to which a put leaves a last will.
const willCommand = ":lwt"

// lastWills is a session's last wills: at most one for the connection, and one for
// each of its ephemeral mailboxes.
type lastWills struct {
	session *routing.Session
	limits  mailbox.Limits
	log     *slog.Logger

	// mu is held while a will is put, so whoever finds it gone finds it on the disk.
	mu         sync.Mutex
	connection willSlot
	mailboxes  map[string]*willSlot
	latest     *willSlot
	bytes      int
}

// willSlot holds the last will, if any, of the connection or of one ephemeral mailbox.
type willSlot struct{ will *mailbox.Message }

// declare makes an ephemeral mailbox, and watches for its end.
func (w *lastWills) declare(name string) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	e := w.mailboxes[name]
	if e == nil {
		e = new(willSlot)
	}
	err := w.session.DeclareEphemeral(context.Background(), name, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.mailboxes[name] == e { // and not a later mailbox of this name
			w.gone(name)
		}
	})
	if err != nil {
		return err
	}
	if w.mailboxes == nil {
		w.mailboxes = map[string]*willSlot{}
	}
	w.mailboxes[name] = e
	return nil
}

func (w *lastWills) set(messages []*mailbox.Message) error {
	if len(messages) != 1 {
		return mailbox.ErrInvalid.With("%s takes one message at a time", willCommand)
	}
	m := messages[0]
	size, err := w.limits.CheckBatch(messages)
	if err != nil {
		return err
	}
	if err := w.checkDestination(m); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	e := w.mailboxes[m.CorrelationID]
	if e == nil {
		e = &w.connection
	}
	if e.will != nil {
		size -= e.will.Size()
	}
	if w.bytes+size > w.limits.BatchBytes() {
		return mailbox.ErrLimit.With("a connection's last wills take at most %d bytes", w.limits.BatchBytes())
	}
	e.will, w.latest, w.bytes = m, e, w.bytes+size
	return nil
}

// checkDestination checks where a will is to go. It does so now, because no client is left
// to hear of a refusal when the will is put. The mailbox need not be declared yet.
func (w *lastWills) checkDestination(m *mailbox.Message) error {
	name := m.ReplyTo
	if err := mailbox.CheckWord("the reply_to of a last will", name); err != nil {
		return err
	}
	switch {
	case name == publishCommand && m.CorrelationID != "":
		name = m.CorrelationID
	case mailbox.IsSystem(name) && name != mailbox.Default:
		return mailbox.ErrInvalid.With("a last will goes to a mailbox, or to :publish with a topic in correlation_id")
	}
	return w.session.Check(access.Put, name)
}

// show returns the connection's will, or else the latest for a mailbox.
func (w *lastWills) show() []mailbox.Delivery {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, e := range []*willSlot{&w.connection, w.latest} {
		if e != nil && e.will != nil {
			return []mailbox.Delivery{{Message: e.will}}
		}
	}
	return nil
}

// abandoned puts the will of a mailbox that the client has abandoned. It does not
// wait for the router's callback, so that the reply comes after the will.
func (w *lastWills) abandoned(name string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gone(name)
}

// putAll puts the wills that are due once the session has closed. A mailbox that
// is still there has passed to another connection, so its will is not due.
func (w *lastWills) putAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for name, e := range w.mailboxes {
		if e.will == nil {
			continue
		}
		if _, err := w.session.Settings(name); err != nil {
			w.gone(name)
		}
	}
	w.put(&w.connection)
}

func (w *lastWills) gone(name string) {
	if e := w.mailboxes[name]; e != nil {
		delete(w.mailboxes, name)
		w.put(e)
	}
}

func (w *lastWills) put(e *willSlot) {
	if e.will == nil {
		return
	}
	m := *e.will // a poll may be showing the original
	put := routing.Put{Mailbox: m.ReplyTo, Messages: []*mailbox.Message{&m}, Everywhere: true}
	w.bytes -= m.Size()
	e.will, m.ReplyTo = nil, ""
	if _, err := w.session.Put(context.Background(), put); err != nil {
		w.log.Warn("a last will was refused", "mailbox", put.Mailbox, "error", err)
	}
}
