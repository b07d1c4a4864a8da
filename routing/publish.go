package routing

import (
	"crypto/sha256"
	"fmt"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// The names to which a put is a command.
const (
	subscribeCommand   = ":subscribe"
	unsubscribeCommand = ":unsubscribe"
	publishCommand     = ":publish"
)

// Publish gives a copy of a message to each mailbox that is bound to its Topic,
// on any agent: one for each mailbox name. With no bindings it is dropped.
func (p Pipeline) Publish(m *mailbox.Message, done func(Receipt, error)) {
	messages := []*mailbox.Message{m}
	bytes, err := p.session.router.prepare(messages)
	if err == nil {
		err = p.session.checkTopic(access.Put, m.Topic)
	}
	if err != nil {
		done(Receipt{}, err)
		return
	}
	p.publish(Put{Messages: messages}, bytes, done)
}

func (s *Session) checkTopic(right access.Right, topic string) error {
	if _, err := topics.Literal(topic); err != nil {
		return err
	}
	return s.user.Check(right, topic)
}

// publish sends messages of one topic.
func (p Pipeline) publish(put Put, bytes int, done func(Receipt, error)) {
	r := p.session.router
	var buffer [4]destination
	to := r.subscribers(put.Messages[0].Topic, put.Everywhere, buffer[:0])
	if len(to) == 0 {
		done(Receipt{}, nil)
		return
	}
	batch := actors.Put{Messages: put.Messages, SkipDuplicates: true, IdempotencyKey: put.IdempotencyKey}
	// Each copy is written, so each is charged.
	r.send(to, batch, p.window.Charge(len(to)*(bytes+backpressure.RequestCost)), published, done)
}

// command carries out a put to a system name. Each message is one command, and
// all are checked before the first takes effect.
func (p Pipeline) command(put Put, done func(Receipt, error)) {
	steps, rebound := make([]step, len(put.Messages)), map[string]bool{}
	for i, m := range put.Messages {
		var err error
		if steps[i], err = p.parseCommand(put.Mailbox, m, stepKey(put.IdempotencyKey, i), rebound); err != nil {
			done(Receipt{}, err)
			return
		}
	}
	// One more than the steps, so that the answer comes after the watchers have been told.
	report := joinReceipts(len(steps)+1, func(receipt Receipt, err error) {
		receipt.IDs = nil
		done(receipt, err)
	})
	for _, run := range steps {
		run(report)
	}
	for name := range rebound { // once, because a watcher may list all of a mailbox's topics
		p.session.tellWatchers(name)
	}
	report(Receipt{}, nil)
}

// stepKey returns the idempotency key for one message of a batch of publishes. Each
// is a put of its own, so under one key a mailbox would take the second for a
// repeat of the first. The hash keeps the result within the limit for keys.
func stepKey(key string, index int) string {
	if key == "" || index == 0 {
		return key
	}
	return fmt.Sprintf("%x/%d", sha256.Sum256([]byte(key)), index)
}

// step carries out one command that has been checked.
type step func(done func(Receipt, error))

// parseCommand returns a step that notes in rebound whose literal bindings it has changed.
func (p Pipeline) parseCommand(command string, m *mailbox.Message, key string, rebound map[string]bool) (step, error) {
	switch {
	case command != publishCommand && command != subscribeCommand && command != unsubscribeCommand:
		return nil, errSystem(command)
	case m.CorrelationID == "":
		return nil, mailbox.ErrInvalid.With("%s needs the topic in correlation_id", command)
	case command == publishCommand:
		m.Topic = m.CorrelationID
		put := Put{Messages: []*mailbox.Message{m}, Everywhere: true, IdempotencyKey: key}
		return func(done func(Receipt, error)) { p.publish(put, m.Size(), done) }, p.session.checkTopic(access.Put, m.Topic)
	case m.ReplyTo == "":
		return nil, mailbox.ErrInvalid.With("%s needs the mailbox in reply_to", command)
	}

	filter, err := topics.Parse(m.CorrelationID)
	if err != nil {
		return nil, err
	}
	target, err := p.session.bindable(access.Take, m.ReplyTo)
	if err != nil {
		return nil, err
	}
	var edit bindings.Edit
	if command == unsubscribeCommand {
		edit.Remove = []topics.Filter{filter}
	} else {
		edit.Add, err = []topics.Filter{filter}, p.session.checkFilter(filter)
	}
	return func(done func(Receipt, error)) {
		changed, err := p.session.router.rebind(target, edit, nil)
		if err != nil {
			done(Receipt{}, err)
			return
		}
		if changed && !filter.Pattern {
			rebound[target.Name()] = true
		}
		p.Sync(func(err error) { done(Receipt{}, err) })
	}, err
}
