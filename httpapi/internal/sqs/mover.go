package sqs

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// This file carries out move tasks, as a series of redrives. A crash, or two agents
// on one task, can upset its count and its rate, but does no more to a message than to any redriven one.

const (
	// fullSpeedStep is how many messages move between two records of progress.
	fullSpeedStep = 1000
	// stepsPerSecond spreads the moves of a task with a rate over each second.
	stepsPerSecond = 5
	// takeOverAfter is how long a replicated queue's task may show no progress before another agent goes on with it.
	takeOverAfter = 10 * time.Second
	// retryAfter is the pause when a step cannot be made yet.
	retryAfter = time.Second
	// maxFailureBytes bounds a task's FailureReason.
	maxFailureBytes = 200
)

// thisRunner names this run of the agent.
var thisRunner = uuid.NewString()

func (t *moveTask) touch() { t.Runner, t.Updated = thisRunner, time.Now().UnixMilli() }

// movers is the goroutines that carry out tasks, one for each queue that has an active one.
type movers struct {
	router *routing.Router
	log    *slog.Logger

	mu sync.Mutex
	// wakes has a channel for each goroutine, which says that its queue's task has changed.
	wakes map[string]chan struct{}
}

// resume looks for active tasks after a start, in memory and without waking a mailbox. The settings
// of replicated mailboxes can be out of date until their shards have leaders, so it looks at those again.
func (ms *movers) resume(ctx context.Context) {
	hasTask := func(s mailbox.Settings) bool {
		return strings.Contains(s.Metadata, `"moves":`) && parseMetadata(s.Metadata).activeTask() != nil
	}
	for i, pause := range [...]time.Duration{0, 3 * time.Second, 10 * time.Second, time.Minute} {
		if !sleep(ctx, pause, nil) {
			return
		}
		for _, name := range ms.router.NamesWhere(i > 0, hasTask) {
			ms.watch(name)
		}
	}
}

// sleep reports whether ctx goes on. wake, which may be nil, ends the pause early.
func sleep(ctx context.Context, pause time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(pause):
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// watch makes sure that a goroutine will look at a queue's task as it is now.
func (ms *movers) watch(name string) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	if wake, watched := ms.wakes[name]; watched {
		select {
		case wake <- struct{}{}:
		default:
		}
		return
	}
	if ms.wakes == nil {
		ms.wakes = map[string]chan struct{}{}
	}
	m := &mover{movers: ms, source: strings.Clone(name)}
	wake := make(chan struct{}, 1)
	ms.wakes[m.source] = wake
	ms.router.Go(func(ctx context.Context) {
		for {
			pause, active := m.step(ctx)
			if !active && ms.leave(m.source) || !sleep(ctx, pause, wake) {
				return
			}
		}
	})
}

// leave ends the watch of a queue, unless it has been woken meanwhile.
func (ms *movers) leave(name string) bool {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	if len(ms.wakes[name]) > 0 {
		return false
	}
	delete(ms.wakes, name)
	return true
}

// mover is the state of one queue's goroutine.
type mover struct {
	*movers
	source string
	// due is when the task with the ID paced may make its next move.
	paced string
	due   time.Time
}

// step does the next part of the queue's active task, if it has one, and returns the pause before the next.
func (m *mover) step(ctx context.Context) (pause time.Duration, active bool) {
	agent := m.router.OpenAsAgent("sqs move task")
	defer agent.Close()
	settings, err := agent.Settings(m.source)
	task := parseMetadata(settings.Metadata).activeTask()
	switch {
	case err != nil || task == nil:
		return 0, false
	case settings.Replicated && task.Runner != thisRunner && time.Since(time.UnixMilli(task.Updated)).Abs() < takeOverAfter:
		return retryAfter, true
	case task.Status == running && task.ID == m.paced && time.Now().Before(m.due):
		return time.Until(m.due), true
	}

	var result routing.Redriven
	if began := time.Now(); task.Status == running && task.Moved < task.ToMove {
		result, err = m.move(ctx, task)
		if err = cmp.Or(err, result.Why); task.PerSecond > 0 {
			m.paced, m.due = task.ID, began.Add(time.Duration(result.Moved)*time.Second/time.Duration(task.PerSecond))
		}
	}
	// The record is written at a stop too, so that the count stays exact.
	unrecorded := agent.Configure(context.WithoutCancel(ctx), m.source, editing(m.source, func(q *queue) error {
		if current := q.meta.activeTask(); current != nil && current.ID == task.ID {
			current.record(result.Moved, err)
		}
		return nil
	}))
	if err != nil && !isPassing(err) {
		m.log.Warn("an SQS move task failed", "mailbox", m.source, "error", err)
	}
	if isPassing(err) || unrecorded != nil {
		return retryAfter, true
	}
	return 0, true
}

// move moves the task's next messages, with the rights that its user has now.
func (m *mover) move(ctx context.Context, task *moveTask) (routing.Redriven, error) {
	session, err := m.router.OpenFor(routing.Login{User: task.User, Who: "sqs move task"})
	if err != nil {
		return routing.Redriven{}, err
	}
	defer session.Close()
	count := int64(fullSpeedStep)
	if task.PerSecond > 0 {
		count = max(1, task.PerSecond/stepsPerSecond)
	}
	to, _ := nameInARN(task.DestinationARN)
	return session.RedriveSome(ctx, m.source, routing.Redrive{Max: int(min(count, task.ToMove-task.Moved)), To: to, Restamp: true})
}

// isPassing reports whether an error may go away by itself: a stop, a change of
// leader, or a claimed message that someone else has taken or removed meanwhile.
func isPassing(err error) bool {
	passing := []mailbox.Code{mailbox.ErrUnavailable, mailbox.ErrLimit, mailbox.ErrInUse, mailbox.ErrNoMessage, mailbox.ErrStale}
	return err != nil && slices.Contains(passing, mailbox.CodeOf(err))
}

// record notes the outcome of a step, and ends the task if it is over.
func (t *moveTask) record(moved int, err error) {
	t.touch()
	t.Moved += int64(moved)
	switch {
	case t.Status == cancelling:
		t.Status = cancelled
	case isPassing(err):
	case err != nil:
		t.Status, t.Failure = failed, fmt.Sprintf("%.*s", maxFailureBytes, err)
	case moved == 0 || t.Moved >= t.ToMove:
		t.Status = completed
	}
}
