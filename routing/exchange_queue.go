package routing

import (
	"cmp"
	"math"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// This file has the words that exchanges share with the Keuss front end.

// DefaultNamespace holds the mailboxes whose names have no other.
const DefaultNamespace = "default"

// Queue names a mailbox within a namespace. Its JSON is stored.
type Queue struct {
	Namespace string `json:"ns"`
	Name      string `json:"queue"`
}

// Mailbox returns the name by which the other protocols know the queue.
func (q Queue) Mailbox() string {
	if q.Namespace == DefaultNamespace {
		return q.Name
	}
	return q.Namespace + "/" + q.Name
}

// Check reports why a user may not have such a queue.
func (q Queue) Check() error {
	return cmp.Or(CheckNamespace(q.Namespace), mailbox.CheckWord("queue", q.Name), mailbox.CheckName(q.Mailbox()))
}

// CheckNamespace reports why no namespace can have this name.
func CheckNamespace(name string) error {
	if strings.Contains(name, "/") || mailbox.IsSystem(name) {
		return mailbox.ErrInvalid.With("namespace %.255q holds a slash or begins with a colon", name)
	}
	return mailbox.CheckWord("namespace", name)
}

// Schedule is what an insert or a selector may say of a message. Nil says nothing.
type Schedule struct {
	// Mature is a Unix time: seconds, or milliseconds if above 1e11. It wins over Delay.
	Mature *float64
	// Delay is in seconds.
	Delay *float64
	Tries *float64
}

// lastMature is the start of the year 2200 in Unix milliseconds, well within the agent's clock.
const lastMature = 7_258_118_400_000

// Apply checks the schedule, and writes it into a message that is not yet shared.
func (s Schedule) Apply(m *mailbox.Message) error {
	within := func(n, limit float64) bool { return n >= 0 && n <= limit } // false of NaN
	if n := s.Tries; n != nil {
		if !within(*n, math.MaxInt32) || *n != math.Trunc(*n) {
			return mailbox.ErrInvalid.With("tries must be a whole number from 0 to %d, not %v", math.MaxInt32, *n)
		}
		m.Tries = uint32(*n)
	}
	if n := s.Delay; n != nil {
		if !within(*n, math.MaxInt32) {
			return mailbox.ErrInvalid.With("delay must be from 0 to %d seconds, not %v", math.MaxInt32, *n)
		}
		m.NotBefore = time.Now().Add(time.Duration(*n * float64(time.Second)))
	}
	if n := s.Mature; n != nil {
		millis := *n
		if millis <= 1e11 {
			millis *= 1000
		}
		if !within(millis, lastMature) {
			return mailbox.ErrInvalid.With("mature must be a Unix time in seconds or milliseconds, from 1970 to 2200, not %v", *n)
		}
		m.NotBefore = time.UnixMilli(int64(math.Round(millis)))
	}
	return nil
}
