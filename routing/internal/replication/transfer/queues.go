// Package transfer moves messages into a replicated mailbox from one that is on
// another log: a local mailbox, or one of another shard. No single write can do
// that. So a message first moves, in one write, to a transit mailbox on its own
// log, and is then sent from there with its position, which makes sending it twice harmless.
//
// A position stands for all before it, so no message may be skipped. That is why the target's
// settings judge a message before it leaves its mailbox, and afterwards only a lack of room holds it up.
package transfer

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

const (
	// queuePrefix and the name of a replicated mailbox are the name of the transit mailbox for it.
	queuePrefix = ":replicated/"
	// roundMessages is the most messages that are on their way from one transit mailbox.
	roundMessages = 1024
	// The pause after a refusal doubles from firstRetry to lastRetry.
	firstRetry = 50 * time.Millisecond
	lastRetry  = 5 * time.Second
	// arriveWithin is how long Deliver waits for its messages to reach their mailbox.
	arriveWithin = 2 * time.Second
)

// Target is a replicated mailbox.
type Target interface {
	Settings() mailbox.Settings
	Put(put actors.Put, done func([]mailbox.ID, error))
}

// Targets returns the replicated mailbox of a name, or nil.
type Targets func(name string) Target

// Config is what Queues need.
type Config struct {
	Registry *actors.Registry
	// Sender is for actors.Put.Sender.
	Sender  string
	Targets Targets
	Log     *slog.Logger
	// Ended, unless nil, is closed when the registry's disk may be erased under it, after which a read can skip messages.
	Ended <-chan struct{}
	// Ready says that no message here has a delay left, as in a shard: only dead letters and redriven messages leave one.
	// A NotBefore that seems to lie ahead was then set by another host's wall clock.
	Ready bool
}

// Queues is the transit mailboxes of one registry, and the goroutines that empty
// them. It is an actors.Elsewhere, and is safe for concurrent use.
type Queues struct {
	config  Config
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	drains map[string]*drain // of the queues that are not known to be empty
}

// drain is the emptying of one transit mailbox.
type drain struct {
	queue  *actors.Mailbox
	target string
	// Guarded by Queues.mu.
	more    bool
	waiting []waiter
}

// waiter waits until the message seq has left the transit mailbox.
type waiter struct {
	seq  uint64
	done func()
}

// Start resumes the transfers that a registry holds.
func Start(config Config) *Queues {
	q := &Queues{config: config, drains: map[string]*drain{}}
	q.ctx, q.stop = context.WithCancel(context.Background())
	for _, m := range config.Registry.All() {
		if target, ok := strings.CutPrefix(m.Name(), queuePrefix); ok {
			q.wake(m, target, nil)
		}
	}
	return q
}

// Close stops sending. What is left goes on after the next Start.
func (q *Queues) Close() {
	q.mu.Lock()
	q.stop()
	q.mu.Unlock()
	q.running.Wait()
}

// Has reports whether a name is a replicated mailbox's.
func (q *Queues) Has(name string) bool { return q.config.Targets(name) != nil }

// Waiting is the number of messages that are on their way to a mailbox.
func (q *Queues) Waiting(name string) int { return q.counts(name).Messages() }

// Mark returns a function which reports whether the messages that are now on their way to a mailbox have arrived. Later ones do not count.
func (q *Queues) Mark(name string) (arrived func() bool) {
	mark := q.counts(name).Totals.Puts
	return func() bool {
		now := q.counts(name)
		return now.Messages() == 0 || now.Totals.Puts >= mark+uint64(now.Messages()) // They leave in order.
	}
}

func (q *Queues) counts(name string) mailbox.Counts {
	if m := q.config.Registry.Lookup(queuePrefix + name); m != nil {
		return m.Stats().Counts
	}
	return mailbox.Counts{}
}

// Put stores messages for a replicated mailbox, and calls done once they are safe on their way.
func (q *Queues) Put(name string, put actors.Put, done func([]mailbox.ID, error)) {
	q.put(name, put, nil, done)
}

// HandOver is Put for the messages of a mailbox that the target replaces. They have nowhere to stay, so its settings do not judge them.
func (q *Queues) HandOver(name string, put actors.Put, done func([]mailbox.ID, error)) {
	put.Moved = true
	q.put(name, put, nil, done)
}

// Deliver is Put, but gives the messages a moment to arrive before it calls done.
func (q *Queues) Deliver(name string, put actors.Put, done func(error)) {
	arrived := sync.OnceFunc(func() { done(nil) })
	q.put(name, put, arrived, func(_ []mailbox.ID, err error) {
		if err != nil {
			done(err)
		} else {
			time.AfterFunc(arriveWithin, arrived)
		}
	})
}

// check reports why the target's settings refuse a put.
func (q *Queues) check(name string, put actors.Put) error {
	if put.Moved {
		return nil
	}
	target := q.config.Targets(name)
	if target == nil {
		return errNoTarget(name)
	}
	settings := target.Settings()
	for _, m := range put.Messages {
		if err := settings.Admits(m); err != nil {
			return err
		}
	}
	return nil
}

func errNoTarget(name string) error { return mailbox.ErrNoMailbox.With("%q is not declared", name) }

func (q *Queues) put(name string, put actors.Put, arrived func(), done func([]mailbox.ID, error)) {
	var queue *actors.Mailbox
	err := q.check(name, put)
	if err == nil {
		queue, _, err = q.config.Registry.Declare(queuePrefix+name, mailbox.Settings{Transit: true}, nil)
	}
	if err != nil {
		if put.Submitted != nil {
			put.Submitted()
		}
		done(nil, err)
		return
	}
	put.Messages = q.markReady(put.Messages)
	queue.Put(put, func(ids []mailbox.ID, err error) {
		if err == nil && arrived != nil {
			q.wake(queue, name, []waiter{{ids[len(ids)-1].Seq(), arrived}})
		} else if err == nil {
			q.wake(queue, name, nil)
		}
		done(ids, err)
	})
}

// markReady returns the messages with a NotBefore of long ago for each whose delay is
// over. It then stays over, whatever the wall clock says by the time that they are sent.
func (q *Queues) markReady(messages []*mailbox.Message) []*mailbox.Message {
	marked, now := slices.Clone(messages), time.Now()
	for i, m := range messages {
		if !m.NotBefore.IsZero() && (q.config.Ready || !m.NotBefore.After(now)) {
			ready := *m
			ready.NotBefore, marked[i] = time.Unix(0, 0).UTC(), &ready
		}
	}
	return marked
}

func (q *Queues) wake(queue *actors.Mailbox, target string, waiting []waiter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	s := q.drains[target]
	if s == nil {
		s = &drain{queue: queue, target: target}
		if q.drains[target] = s; q.ctx.Err() == nil {
			q.running.Go(func() { q.empty(s) })
		}
	}
	s.more, s.waiting = true, append(s.waiting, waiting...)
}

// empty runs until the queue is empty, so that an idle one has no goroutine.
func (q *Queues) empty(s *drain) {
	for pause := firstRetry; q.ctx.Err() == nil; {
		messages, err := s.queue.Peek(q.ctx, mailbox.ID{}, roundMessages, nil)
		select {
		case <-q.config.Ended:
			return
		default:
		}
		if err == nil && len(messages) == 0 && q.retire(s) {
			return
		}
		if err == nil && len(messages) > 0 {
			err = q.send(s, messages)
		}
		if err == nil {
			pause = firstRetry
			continue
		}
		if pause < lastRetry && 2*pause >= lastRetry {
			q.config.Log.Warn("messages cannot reach a replicated mailbox, and wait", "mailbox", s.target, "error", err)
		}
		select {
		case <-time.After(pause):
		case <-q.ctx.Done():
		}
		pause = min(2*pause, lastRetry)
	}
}

// retire reports whether nothing has been put since it was last called.
func (q *Queues) retire(s *drain) bool {
	q.mu.Lock()
	more, waiting := s.more, s.waiting
	if s.more = false; !more {
		delete(q.drains, s.target)
	}
	q.mu.Unlock()
	for i := 0; !more && i < len(waiting); i++ {
		waiting[i].done()
	}
	return !more
}

// send puts messages to the target, and removes from the queue those that are stored.
func (q *Queues) send(s *drain, messages []mailbox.Delivery) error {
	target := q.config.Targets(s.target)
	if target == nil {
		return errNoTarget(s.target)
	}
	stream := streamOf(messages[0].ID)
	var outcomes []chan error
	for after := uint64(0); len(outcomes) < len(messages) && streamOf(messages[len(outcomes)].ID) == stream; {
		d, outcome := messages[len(outcomes)], make(chan error, 1)
		from := &actors.Position{Stream: stream, After: after, Last: d.ID.Seq()}
		put := actors.Put{Messages: []*mailbox.Message{d.Message}, Moved: true, From: from, Sender: q.config.Sender, Deliveries: countOf(d)}
		target.Put(put, func(_ []mailbox.ID, err error) { outcome <- err })
		after, outcomes = from.Last, append(outcomes, outcome)
	}
	stored, refusal := q.collect(outcomes)
	if stored > 0 {
		if err := q.removeThrough(s, messages[stored-1].ID); err != nil {
			return err
		}
	}
	return refusal
}

// countOf returns the Put.Deliveries for one message. Only a conversion's have any.
func countOf(d mailbox.Delivery) []int {
	if d.Deliveries == 0 {
		return nil
	}
	return []int{d.Deliveries}
}

// streamOf names a message's stream: the part of its ID which names the transit mailbox, and the start of the agent that stored it.
func streamOf(id mailbox.ID) string { return string(id[:10]) }

// collect waits for all outcomes, and returns how many at the start are stored, and why the next is not.
func (q *Queues) collect(outcomes []chan error) (stored int, refusal error) {
	for _, outcome := range outcomes {
		select {
		case err := <-outcome:
			if refusal == nil && (err == nil || errors.Is(err, actors.ErrStoredBefore)) {
				stored++
			} else if refusal == nil {
				refusal = err
			}
		case <-q.ctx.Done():
			return 0, q.ctx.Err()
		}
	}
	return stored, refusal
}

func (q *Queues) removeThrough(s *drain, last mailbox.ID) error {
	if err := actors.AwaitErr(q.ctx, func(done func(error)) { s.queue.RemoveThrough(last, done) }); err != nil {
		return err
	}
	q.mu.Lock()
	var arrived []waiter
	for len(s.waiting) > 0 && s.waiting[0].seq <= last.Seq() {
		arrived, s.waiting = append(arrived, s.waiting[0]), s.waiting[1:]
	}
	q.mu.Unlock()
	for _, w := range arrived {
		w.done()
	}
	return nil
}
