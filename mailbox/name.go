package mailbox

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxNameBytes = 255

// The system mailboxes that every agent has.
const (
	// Default is the mailbox behind TaskFlux's unnamed queue.
	Default = ":default"
	// Undeliverable holds accepted messages that another agent refused for good.
	Undeliverable = ":undeliverable"
)

// IsSystem reports whether a name is reserved for the agent's own use.
func IsSystem(name string) bool { return strings.HasPrefix(name, ":") }

// IsReserved reports whether a name is one of the agent's that clients may not
// put to or take from as they please: any system name but Default.
func IsReserved(name string) bool { return IsSystem(name) && name != Default }

// CheckName reports why a user may not give a mailbox this name.
func CheckName(name string) error {
	if IsSystem(name) {
		return ErrInvalid.With("mailbox name %.64q begins with a colon, which is reserved for the system", name)
	}
	return CheckWord("mailbox name", name)
}

// CheckWord holds a name of any kind to the common rule: 1 to 255 bytes of
// UTF-8 without spaces or control characters. The error calls it what.
func CheckWord(what, name string) error {
	switch {
	case name == "":
		return ErrInvalid.With("%s is empty", what)
	case len(name) > maxNameBytes:
		return ErrInvalid.With("%s is %d bytes long; the limit is %d", what, len(name), maxNameBytes)
	case !utf8.ValidString(name):
		return ErrInvalid.With("%s %q is not UTF-8", what, name)
	case strings.ContainsFunc(name, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }):
		return ErrInvalid.With("%s %q holds a space or a control character", what, name)
	}
	return nil
}
