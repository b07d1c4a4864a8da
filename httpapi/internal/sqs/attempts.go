package sqs

import (
	"cmp"
	"container/list"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// This file answers a FIFO receive that repeats its ReceiveRequestAttemptId. It only
// saves time: a receive that is not remembered gets its messages when their leases end.

const (
	attemptWindow = 5 * time.Minute
	// maxAttempts bounds the receives that are remembered. Beyond it the oldest is forgotten.
	maxAttempts = 50_000
)

type attemptKey struct{ queue, user, id string }

// attempt is a receive none of whose messages has been deleted or changed through this agent.
type attempt struct {
	key     attemptKey
	at      time.Time
	handles []handle
	place   *list.Element
}

// attempts is safe for concurrent use.
type attempts struct {
	mu       sync.Mutex
	byKey    map[attemptKey]*attempt
	byHandle map[handle]*attempt
	byAge    list.List // of *attempt, oldest first
}

func (as *attempts) remember(key attemptKey, handles []handle, now time.Time) {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.drop(as.byKey[key])
	for as.byAge.Len() > 0 {
		oldest, _ := as.byAge.Front().Value.(*attempt)
		if as.byAge.Len() < maxAttempts && now.Sub(oldest.at) < attemptWindow {
			break
		}
		as.drop(oldest)
	}
	if as.byKey == nil {
		as.byKey, as.byHandle = map[attemptKey]*attempt{}, map[handle]*attempt{}
	}
	a := &attempt{key: key, at: now, handles: handles}
	as.byKey[key], a.place = a, as.byAge.PushBack(a)
	for _, h := range handles {
		as.byHandle[h] = a
	}
}

// drop forgets an attempt, which may be nil. The caller holds the lock.
func (as *attempts) drop(a *attempt) {
	if a == nil {
		return
	}
	as.byAge.Remove(a.place)
	delete(as.byKey, a.key)
	for _, h := range a.handles {
		delete(as.byHandle, h)
	}
}

// forget forgets the attempt that gave out a handle.
func (as *attempts) forget(h handle) {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.drop(as.byHandle[h])
}

func (as *attempts) recall(key attemptKey, now time.Time) []handle {
	as.mu.Lock()
	defer as.mu.Unlock()
	if a := as.byKey[key]; a != nil && now.Sub(a.at) < attemptWindow {
		return a.handles
	}
	return nil
}

// takeOnce is take for a receive with an attempt's ID.
func (c *call) takeOnce(q *queue, take routing.Take, id *string) ([]handle, error) {
	if err := checkPrintableID("ReceiveRequestAttemptId", id); err != nil {
		return nil, err
	}
	key := attemptKey{strings.Clone(q.name), c.Session.User(), *id}
	lease := *cmp.Or(take.Lease, new(q.settings.LeaseOrDefault()))
	if handles := c.server.attempts.recall(key, time.Now()); handles != nil && c.retake(handles, lease) {
		return handles, nil
	}
	handles, err := c.take(take)
	if len(handles) > 0 {
		c.server.attempts.remember(key, handles, time.Now())
	}
	return handles, err
}

// retake restarts the leases of handles and reads their messages into c.taken, if all still run.
func (c *call) retake(handles []handle, lease time.Duration) bool {
	taken, extensions := make([]mailbox.Delivery, len(handles)), make([]mailbox.Settlement, len(handles))
	for i, h := range handles {
		d, err := c.Session.PeekID(c.Context(), h.id)
		if err != nil || d.Phase != mailbox.Leased {
			return false
		}
		d.Token = h.token
		taken[i], extensions[i] = d, mailbox.Settlement{ID: h.id, Verb: mailbox.Extend, Token: h.token, For: lease}
	}
	if slices.ContainsFunc(c.Session.SettleAll(c.Context(), extensions), func(err error) bool { return err != nil }) {
		return false
	}
	c.taken = taken
	return true
}
