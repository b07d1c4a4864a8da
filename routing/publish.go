package routing

import (
	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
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
	p.publish(messages, bytes, false, done)
}

func (s *Session) checkTopic(right access.Right, topic string) error {
	if _, err := topics.Literal(topic); err != nil {
		return err
	}
	return s.user.Check(right, topic)
}

// publish sends messages of one topic.
func (p Pipeline) publish(messages []*mailbox.Message, bytes int, everywhere bool, done func(Receipt, error)) {
	r := p.session.router
	var room [4]destination
	to := r.subscribers(messages[0].Topic, everywhere, room[:0])
	if len(to) == 0 {
		done(Receipt{}, nil)
		return
	}
	// Each copy is written, so each is charged.
	r.send(to, actors.Put{Messages: messages, SkipDuplicates: true}, p.charge(len(to)*(bytes+requestCost)), true, done)
}

// command carries out a put to a system name. Each message is one command, and
// all are checked before the first takes effect.
func (p Pipeline) command(put Put, done func(Receipt, error)) {
	steps, rebound := make([]step, len(put.Messages)), map[string]bool{}
	for i, m := range put.Messages {
		var err error
		if steps[i], err = p.parseCommand(put.Mailbox, m, rebound); err != nil {
			done(Receipt{}, err)
			return
		}
	}
	all := &tally{missing: len(steps) + 1, done: func(receipt Receipt, err error) { done(Receipt{Queued: receipt.Queued}, err) }}
	for _, run := range steps {
		run(all.add)
	}
	for name := range rebound { // once, because a watcher may list all of a mailbox's topics
		p.session.tellWatchers(name)
	}
	all.add(Receipt{}, nil)
}

type step func(done func(Receipt, error))

// parseCommand returns a step that notes in rebound whose literal bindings it has changed.
func (p Pipeline) parseCommand(command string, m *mailbox.Message, rebound map[string]bool) (step, error) {
	switch {
	case command != publishCommand && command != subscribeCommand && command != unsubscribeCommand:
		return nil, errSystem(command)
	case m.CorrelationID == "":
		return nil, mailbox.ErrInvalid.With("%s needs the topic in correlation_id", command)
	case command == publishCommand:
		m.Topic = m.CorrelationID
		return func(done func(Receipt, error)) { p.publish([]*mailbox.Message{m}, m.Size(), true, done) },
			p.session.checkTopic(access.Put, m.Topic)
	case m.ReplyTo == "":
		return nil, mailbox.ErrInvalid.With("%s needs the mailbox in reply_to", command)
	}

	filter, err := topics.Parse(m.CorrelationID)
	if err != nil {
		return nil, err
	}
	target, err := p.session.bindable(m.ReplyTo)
	if err != nil {
		return nil, err
	}
	var e edit
	if command == unsubscribeCommand {
		e.remove = []topics.Filter{filter}
	} else {
		e.add, err = []topics.Filter{filter}, p.session.checkFilter(filter)
	}
	return func(done func(Receipt, error)) {
		changed, err := p.session.router.bindings.apply(target, e, nil)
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

func (s *Session) bindable(name string) (*actors.Mailbox, error) {
	if name == mailbox.Undeliverable {
		return nil, errSystem(name)
	}
	return s.source(name)
}

// checkFilter keeps a binding from being a way to read forbidden topics.
func (s *Session) checkFilter(f topics.Filter) error {
	if f.Pattern {
		return s.user.CheckPrefix(f.Prefix())
	}
	return s.checkTopic(access.Take, f.Text)
}

// Rebinding changes a mailbox's literal bindings, in the order of its fields.
// Bindings with wildcards stay as they are.
type Rebinding struct {
	// Replace makes With the only topics.
	Replace  bool
	With     []string
	Remove   []string
	RemoveIf func(topic string) bool
	Add      []string
}

// CheckRebinding reports whether Rebind would refuse, before a caller declares
// a mailbox for it.
func (s *Session) CheckRebinding(name string, change Rebinding) error {
	if err := s.checkSource(name); err != nil {
		return err
	}
	for _, list := range [][]string{change.With, change.Add} {
		for _, topic := range list {
			if err := s.checkTopic(access.Take, topic); err != nil {
				return err
			}
		}
	}
	return nil
}

// Rebind changes a local mailbox's literal bindings, and reports whether they differ now.
func (p Pipeline) Rebind(name string, change Rebinding) (changed bool, err error) {
	s := p.session
	m, err := s.bindable(name)
	if err != nil {
		return false, err
	}
	if err := s.CheckRebinding(name, change); err != nil {
		return false, err
	}
	e := edit{replace: change.Replace, with: literals(change.With), remove: literals(change.Remove), add: literals(change.Add)}
	if change.RemoveIf != nil { // before the table is locked, which holds up every publish
		bound, _ := s.router.bindings.of(m)
		for _, topic := range append(bound, change.With...) {
			if change.RemoveIf(topic) {
				e.remove = append(e.remove, topics.Filter{Text: topic})
			}
		}
	}
	err = p.change((len(e.with)+len(e.add))*requestCost, func(done func(error)) error {
		changed, err = s.router.bindings.apply(m, e, done)
		return err
	})
	if changed {
		s.tellWatchers(name)
	}
	return changed, err
}

func literals(list []string) []topics.Filter {
	filters := make([]topics.Filter, len(list))
	for i, topic := range list {
		filters[i].Text = topic
	}
	return filters
}

// Bindings returns what a local mailbox is bound to, sorted: literal topics, and
// patterns with wildcards.
func (s *Session) Bindings(name string) (literal, patterns []string, err error) {
	m, err := s.find(access.See, name)
	if err != nil {
		return nil, nil, err
	}
	literal, patterns = s.router.bindings.of(m)
	return literal, patterns, nil
}
