package keuss

import (
	"cmp"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

const (
	// groupSeparator separates a queue's name from a group's in the name of the group's mailbox.
	groupSeparator = "@"
	maxGroups      = 100
)

// groupMailbox returns the mailbox of a group, or the queue's own for no group.
// The user needs the right to both: the client chooses the end of the name, and
// could choose it to fit one of its patterns, or to be somebody else's mailbox.
func groupMailbox(c *web.Call, right access.Right, q routing.Queue, group string) (string, error) {
	name := q.Mailbox()
	if err := c.Session.Check(right, name); err != nil || group == "" {
		return name, err
	}
	if !isGroup(group) {
		return "", mailbox.ErrInvalid.With("group %.64q holds a comma, a slash or %s", group, groupSeparator)
	}
	name += groupSeparator + group
	return name, cmp.Or(mailbox.CheckWord("group", group), mailbox.CheckName(name), c.Session.Check(right, name))
}

func isGroup(name string) bool { return !strings.ContainsAny(name, ",/"+groupSeparator) }

// source returns the mailbox that a request reads.
func source(c *web.Call, right access.Right, q routing.Queue) (string, error) {
	return groupMailbox(c, right, q, c.Query.Get("group"))
}

// targets returns the mailboxes that an insert fills: one or more.
func targets(c *web.Call, q routing.Queue) ([]string, error) {
	var groups []string
	for group := range strings.SplitSeq(strings.Join(c.Query["groups"], ","), ",") {
		if group = strings.TrimSpace(group); group != "" && !slices.Contains(groups, group) {
			groups = append(groups, group)
		}
		if len(groups) > maxGroups {
			return nil, mailbox.ErrInvalid.With("groups names more than %d groups", maxGroups)
		}
	}
	if len(groups) == 0 {
		groups = []string{""}
	}
	names := make([]string, len(groups))
	for i, group := range groups {
		var err error
		if names[i], err = groupMailbox(c, access.Put, q, group); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// putCopies puts to all the mailboxes at once, so that they can share a sync.
// One that is about to refuse is asked first and alone. Otherwise each retry against
// a full group would give the other groups one more copy.
func putCopies(c *web.Call, names []string, m *mailbox.Message, idempotencyKey string) ([]routing.Receipt, error) {
	receipts := make([]routing.Receipt, len(names))
	put := func(i int) (err error) {
		own := *m
		receipts[i], err = c.Session.Put(c.Context(), routing.Put{
			Mailbox: names[i], Messages: []*mailbox.Message{&own}, Create: true, IdempotencyKey: idempotencyKey,
		})
		return err
	}
	if len(names) == 1 {
		return receipts, put(0)
	}
	first := slices.IndexFunc(names, func(name string) bool { return wouldRefuse(c, name, m) })
	if first >= 0 {
		if err := put(first); err != nil {
			return nil, err
		}
	}
	var others errgroup.Group
	for i := range names {
		if i != first {
			others.Go(func() error { return put(i) })
		}
	}
	return receipts, others.Wait()
}

// wouldRefuse reports whether a mailbox is full, or the body is too large for
// it. That is only a forecast: the mailbox decides when the put arrives.
func wouldRefuse(c *web.Call, name string, m *mailbox.Message) bool {
	s, _ := c.Session.Settings(name) // zero if this agent does not serve it
	if s.MaxMessages != nil {
		if stats, err := c.Session.Stats(name); err == nil && int64(stats.Messages()) >= *s.MaxMessages {
			return true
		}
	}
	return s.MaxBodyBytes != nil && int64(len(m.Body)) > *s.MaxBodyBytes
}

// groupMailboxes returns those of a queue's groups, on any agent, that the user may manage.
func groupMailboxes(c *web.Call, q routing.Queue) []string {
	prefix := q.Mailbox() + groupSeparator
	return slices.DeleteFunc(c.Session.ListEverywhere(prefix), func(name string) bool {
		return !isGroup(name[len(prefix):]) || c.Session.Check(access.Take, name) != nil
	})
}
