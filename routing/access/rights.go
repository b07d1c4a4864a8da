package access

import (
	"cmp"
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

// Right is something that a user may do with a name.
type Right string

// The rights, worded for a refusal.
const (
	Put  Right = "put to"
	Take Right = "take from or manage"
	// Consume is what a worker needs: to take, ack, nack and extend. Take implies it.
	Consume Right = "take from"
	// See is implied by any of the others.
	See Right = "use"
)

// noRights stands for a user who was removed after logging in.
var noRights = new(User)

// current returns the entry that has the user's rights now.
func (u *User) current() *User {
	if u.latest == nil {
		return u
	}
	return cmp.Or(u.latest.Load(), noRights)
}

// Has reports whether the user has a right to a mailbox or a topic. System
// mailboxes hold other users' messages, so all but the default one are for
// administrators.
func (u *User) Has(right Right, name string) bool {
	if u = u.current(); u.Admin {
		return true
	}
	if mailbox.IsSystem(name) && name != mailbox.Default {
		return false
	}
	in := func(patterns []string) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool { return Match(pattern, name) })
	}
	switch right {
	case Put:
		return in(u.Put)
	case Take:
		return in(u.Take)
	case Consume:
		return in(u.Take) || in(u.Consume)
	default:
		return in(u.Put) || in(u.Take) || in(u.Consume)
	}
}

// Check is Has as an error.
func (u *User) Check(right Right, name string) error {
	switch {
	case u.Has(right, name):
		return nil
	case right == Take && u.Has(Consume, name):
		return mailbox.ErrForbidden.With("user %q may consume from %.255q, but not manage it, which needs the take right", u.Name, name)
	}
	return mailbox.ErrForbidden.With("user %q may not %s %.255q", u.Name, right, name)
}

// CheckPrefix reports whether the user may take every topic that begins with
// prefix, which is what a binding with a wildcard needs.
func (u *User) CheckPrefix(prefix string) error {
	covers := func(pattern string) bool { return strings.HasSuffix(pattern, "*") && Match(pattern, prefix) }
	if now := u.current(); !now.Admin && !slices.ContainsFunc(now.Take, covers) {
		return mailbox.ErrForbidden.With("user %q may not take every topic that begins with %q", u.Name, prefix)
	}
	return nil
}

// CheckAdmin reports whether the user is an administrator. The error says what was tried.
func (u *User) CheckAdmin(action string) error {
	if !u.current().Admin {
		return mailbox.ErrForbidden.With("only an administrator may %s", action)
	}
	return nil
}

// Match reports whether a name fits a pattern of rights. It differs from path.Match in that a star crosses slashes, and nothing else is special.
func Match(pattern, name string) bool {
	head, pattern, star := strings.Cut(pattern, "*")
	name, ok := strings.CutPrefix(name, head)
	if !star || !ok {
		return ok && name == ""
	}
	for {
		part, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(name, part)
		}
		if _, name, ok = strings.Cut(name, part); !ok {
			return false
		}
		pattern = rest
	}
}
