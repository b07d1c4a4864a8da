package keuss

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

const maxTIDBytes = 255

var errCancelled = errors.New("cancelled")

// consumer is a get that is under way.
type consumer struct {
	tid, group string
	take       routing.Take
	since      time.Time
	cancel     context.CancelCauseFunc
}

// consumers lets gets be listed and cancelled. Those of a group count as its queue's.
type consumers struct {
	mu      sync.Mutex
	byQueue map[string]map[*consumer]bool
}

// newConsumer names a get by its tid parameter, or at random.
func newConsumer(c *web.Call, take routing.Take) (*consumer, error) {
	tid := c.Query.Get("tid")
	if len(tid) > maxTIDBytes {
		return nil, mailbox.ErrInvalid.With("tid is over %d bytes", maxTIDBytes)
	} else if tid == "" {
		tid = uuid.NewString()
	}
	return &consumer{tid: tid, group: c.Query.Get("group"), take: take, since: time.Now()}, nil
}

// take lists a consumer while it takes, and fails with errCancelled if it is cancelled.
func (cs *consumers) take(c *web.Call, q routing.Queue, k *consumer) ([]mailbox.Delivery, error) {
	ctx, cancel := context.WithCancelCause(c.Request.Context())
	defer cancel(nil)
	k.cancel = cancel
	cs.add(q.Mailbox(), k)
	defer cs.drop(q.Mailbox(), k)
	return c.Take(ctx, k.take)
}

func (cs *consumers) add(queue string, k *consumer) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.byQueue[queue] == nil {
		cs.byQueue[queue] = map[*consumer]bool{}
	}
	cs.byQueue[queue][k] = true
}

func (cs *consumers) drop(queue string, k *consumer) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if delete(cs.byQueue[queue], k); len(cs.byQueue[queue]) == 0 {
		delete(cs.byQueue, queue)
	}
}

// of returns the consumers of a queue that the user may manage, oldest first.
func (cs *consumers) of(c *web.Call, q routing.Queue) ([]*consumer, error) {
	if err := c.Session.Check(access.Take, q.Mailbox()); err != nil {
		return nil, err
	}
	cs.mu.Lock()
	all := slices.Collect(maps.Keys(cs.byQueue[q.Mailbox()]))
	cs.mu.Unlock()
	slices.SortFunc(all, func(a, b *consumer) int { return a.since.Compare(b.since) })
	return slices.DeleteFunc(all, func(k *consumer) bool { return c.Session.Check(access.Take, k.take.Mailbox) != nil }), nil
}

func (cs *consumers) list(c *web.Call, q routing.Queue) error {
	type entry struct {
		TID      string `json:"tid"`
		Since    string `json:"since"`
		Callback string `json:"callback"`
		Cleanup  string `json:"cleanup_timeout"`
		Wakeup   string `json:"wakeup_timeout"`
		Group    string `json:"group,omitempty"`
	}
	all, err := cs.of(c, q)
	if err != nil {
		return err
	}
	entries := make([]entry, len(all))
	for i, k := range all {
		entries[i] = entry{TID: k.tid, Since: formatTime(k.since), Callback: "set", Cleanup: "set", Wakeup: "set", Group: k.group}
		if k.take.Wait == actors.Forever {
			entries[i].Cleanup = "unset"
		}
	}
	return reply(c, http.StatusOK, entries)
}

func (cs *consumers) cancel(c *web.Call, q routing.Queue) error {
	if c.Param("id") != "consumer" {
		return mailbox.ErrNotFound.With("there is no such route; write a slash in a name as %%2F")
	}
	all, err := cs.of(c, q)
	if err != nil {
		return err
	}
	tid, found := c.Param("tid"), false
	for _, k := range all {
		if k.tid == tid {
			k.cancel(errCancelled)
			cs.drop(q.Mailbox(), k)
			found = true
		}
	}
	if !found {
		return mailbox.ErrNotFound.With("no consumer with tid %.255q waits on %q", tid, q.Mailbox())
	}
	return c.Status(http.StatusOK)
}
