package taskflux

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

// queueName is a name as the protocol writes it: the default queue's is empty.
type queueName string

func (q queueName) printable() bool {
	return !strings.ContainsFunc(string(q), func(r rune) bool { return r < '!' || r > '~' })
}

// mailbox returns the name of the queue's mailbox. It refuses system names,
// because a put to some of them is a command.
func (q queueName) mailbox() (string, error) {
	switch {
	case q == "":
		return mailbox.Default, nil
	case !q.printable():
		return "", mailbox.ErrInvalid.With("queue name %+q has bytes outside ASCII 33 to 126", q)
	}
	return string(q), mailbox.CheckName(string(q))
}

func (c *connection) count() error {
	name, err := c.in.queueName().mailbox()
	if c.in.err != nil {
		return c.in.err
	}
	var stats actors.Stats
	if err == nil {
		stats, err = c.session.Stats(name)
	}
	if err != nil {
		c.reply().outcome(err)
	} else {
		c.reply().count(stats.Ready)
	}
	return nil
}

func (c *connection) create() error {
	name, badName := c.in.queueName().mailbox()
	settings, badSettings := c.in.settings()
	if c.in.err != nil {
		return c.in.err
	}
	err := cmp.Or(badName, badSettings)
	if err == nil {
		var created bool
		if created, err = c.session.Declare(c.uncancelled, name, settings); err == nil && !created {
			err = mailbox.ErrExists.With("there is a queue %q", name)
		}
	}
	c.reply().outcome(err)
	return nil
}

const (
	// The implementations from 0 to rangedImplementation all make the same mailbox.
	rangedImplementation = 2
	noLimit              = -1
)

// settings reads the rest of a create command, and returns what is wrong with its values.
func (d *decoder) settings() (s mailbox.Settings, err error) {
	implementation, maxSize, maxBody := d.int32(), d.int32(), d.int32()
	if d.bool() {
		s.KeyRange = &mailbox.KeyRange{Min: d.int64(), Max: d.int64()}
	}
	s.MaxMessages, s.MaxBodyBytes = optional(maxSize), optional(maxBody)
	switch {
	case implementation < 0 || implementation > rangedImplementation:
		err = settingError{unknownImplementation, fmt.Sprintf("implementation %d is not 0, 1 or 2", implementation)}
	case s.KeyRange != nil && s.KeyRange.Min > s.KeyRange.Max:
		err = settingError{invalidRange, fmt.Sprintf("the lowest key, %d, is above the highest, %d", s.KeyRange.Min, s.KeyRange.Max)}
	case maxSize < noLimit:
		err = settingError{invalidMaxSize, fmt.Sprintf("the maximum queue size, %d, is below -1", maxSize)}
	case maxBody < noLimit:
		err = settingError{invalidMaxBody, fmt.Sprintf("the maximum body size, %d, is below -1", maxBody)}
	case implementation == rangedImplementation && s.KeyRange == nil:
		err = settingError{rangeRequired, "implementation 2 needs a key range"}
	}
	return s, err
}

func optional(limit int32) *int64 {
	if limit == noLimit {
		return nil
	}
	return new(int64(limit))
}

func (c *connection) delete() error {
	name, err := c.in.queueName().mailbox()
	if c.in.err != nil {
		return c.in.err
	}
	if name == mailbox.Default {
		err = mailbox.ErrInvalid.With("the default queue cannot be deleted")
	} else if err == nil {
		err = c.session.Abandon(c.uncancelled, name, actors.KeepReferrers)
	}
	c.reply().outcome(err)
	return nil
}

func (c *connection) list() error {
	var queues []listed
	names := append([]string{mailbox.Default}, c.session.List(false)...)
	for _, stats := range c.session.StatsOf(c.uncancelled, names) {
		queue, s := queueName(stats.Name), stats.Settings
		if stats.Name == mailbox.Default {
			queue = ""
		}
		if queue.printable() {
			queues = append(queues, listed{queue, stats.Ready, s.MaxMessages, s.MaxBodyBytes, s.KeyRange})
		}
	}
	c.reply().list(queues)
	return nil
}
