package handle

import (
	"context"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
)

// Source is a set of mailboxes that are served here but do not live in this
// agent's registry. All its methods but Declare answer from memory, since they
// are on the path of every request.
type Source interface {
	// ByName and ByID return nil if the mailbox is not the source's.
	ByName(name string) Mailbox
	ByID(id mailbox.ID) Mailbox
	// CheckHeard returns an error if an ID may be of a mailbox that ByID does not find yet.
	CheckHeard(id mailbox.ID) error
	// Subscribers returns the mailboxes that are bound to a topic, each once.
	Subscribers(topic string) []Mailbox
	Names() []string
	// Owns reports whether a declare is for the source to carry out.
	Owns(name string, settings mailbox.Settings) bool
	Declare(ctx context.Context, name string, settings mailbox.Settings, done func(error)) (m Mailbox, created bool, err error)
}

// Finder finds the mailboxes that this agent serves: by name, by ID and by topic.
// It is safe for concurrent use once its fields are set.
type Finder struct {
	Local *Local
	// Elsewhere may be nil. Its mailboxes own their names: a local mailbox of the
	// same name is then found only by the IDs of its messages.
	Elsewhere Source
}

// ByName returns the mailbox of this name, or nil.
func (f *Finder) ByName(name string) Mailbox {
	if f.Elsewhere != nil {
		if m := f.Elsewhere.ByName(name); m != nil {
			return m
		}
	}
	return f.Local.ByName(name)
}

// ByID returns the mailbox that issued an ID, or nil.
func (f *Finder) ByID(id mailbox.ID) Mailbox {
	if m := f.Local.byID(id); m != nil || f.Elsewhere == nil {
		return m
	}
	return f.Elsewhere.ByID(id)
}

// Issuer is ByID with a reason in place of nil. That is ErrNoMessage only if the mailbox is
// known not to be there, since some protocols then confirm an ack.
func (f *Finder) Issuer(id mailbox.ID) (Mailbox, error) {
	if m := f.ByID(id); m != nil {
		return m, nil
	}
	if f.Elsewhere != nil {
		if err := f.Elsewhere.CheckHeard(id); err != nil {
			return nil, err
		}
		if m := f.Elsewhere.ByID(id); m != nil { // Its news may have come just now.
			return m, nil
		}
	}
	return nil, mailbox.ErrNoMessage.With("%s", id)
}

// Subscribers appends the mailboxes that are bound to a topic, one for each name.
func (f *Finder) Subscribers(topic string, found []Mailbox) []Mailbox {
	first := len(found)
	if found = f.Local.subscribers(topic, found); f.Elsewhere == nil {
		return found
	}
	// A local binding whose name has passed to the other source counts for the name's new owner.
	// The owners are looked up last, or a name that passes over meanwhile would be found twice.
	elsewhere := f.Elsewhere.Subscribers(topic)
	var owners map[Mailbox]bool
	for i := first; i < len(found); i++ {
		if owner := f.Elsewhere.ByName(found[i].Name()); owner != nil {
			if owners == nil {
				owners = map[Mailbox]bool{}
			}
			found[i], owners[owner] = owner, true
		}
	}
	for _, m := range elsewhere {
		if !owners[m] {
			found = append(found, m)
		}
	}
	return found
}

// Names returns the names of all mailboxes, the system's too, sorted.
func (f *Finder) Names() []string {
	names := f.Local.Names()
	if f.Elsewhere != nil {
		names = append(names, f.Elsewhere.Names()...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Declare returns the mailbox of this name, and whether it had to be made with
// these settings. It treats done as Mailbox.Configure does.
func (f *Finder) Declare(ctx context.Context, name string, settings mailbox.Settings, done func(error)) (m Mailbox, created bool, err error) {
	if f.Elsewhere != nil && f.Elsewhere.Owns(name, settings) {
		return f.Elsewhere.Declare(ctx, name, settings, done)
	}
	return f.Local.declare(name, settings, done)
}

// NewHolder returns a Holder that nobody else on this agent has.
func (f *Finder) NewHolder() mailbox.Holder { return f.Local.registry.NewHolder() }
