package keuss

import (
	"cmp"
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

const (
	// groupMark parts a queue's name from a group's in the name of the group's mailbox.
	groupMark = "@"
	maxGroups = 100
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
		return "", mailbox.ErrInvalid.With("group %.64q holds a comma, a slash or %s", group, groupMark)
	}
	name += groupMark + group
	return name, cmp.Or(mailbox.CheckWord("group", group), mailbox.CheckName(name), c.Session.Check(right, name))
}

func isGroup(name string) bool { return !strings.ContainsAny(name, ",/"+groupMark) }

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

// groupMailboxes returns those of a queue's groups that this agent has, and that the user may manage.
func groupMailboxes(c *web.Call, q routing.Queue) []string {
	return slices.DeleteFunc(c.Session.List(false), func(name string) bool {
		group, ok := strings.CutPrefix(name, q.Mailbox()+groupMark)
		return !ok || !isGroup(group) || c.Session.Check(access.Take, name) != nil
	})
}
