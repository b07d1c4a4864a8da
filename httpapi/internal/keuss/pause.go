package keuss

import (
	"errors"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func pause(c *web.Call, q routing.Queue) error { return created(c, pauseQueue(c, q, true)) }

func resume(c *web.Call, q routing.Queue) error { return created(c, pauseQueue(c, q, false)) }

func pauseQueue(c *web.Call, q routing.Queue, paused bool) error {
	if err := pauseMailbox(c, q.Mailbox(), paused); err != nil {
		return err
	}
	for _, name := range groupMailboxes(c, q) {
		if err := pauseMailbox(c, name, paused); err != nil {
			return err
		}
	}
	return nil
}

// pauseMailbox declares a mailbox that no agent has, so that it can be paused before its first use.
func pauseMailbox(c *web.Call, name string, paused bool) error {
	err := c.Session.Pause(c.Context(), name, paused)
	if !errors.Is(err, mailbox.ErrNoMailbox) {
		return err
	}
	if _, err := c.Session.Declare(c.Context(), name, mailbox.Settings{Paused: paused}); err != nil {
		return err
	}
	return c.Session.Pause(c.Context(), name, paused)
}

// inheritPause pauses a group that has come into being since its queue was paused.
func inheritPause(c *web.Call, q routing.Queue, name string) error {
	isPaused := func(name string) bool {
		settings, err := c.Session.Settings(name)
		return err == nil && settings.Paused
	}
	if name == q.Mailbox() || !isPaused(q.Mailbox()) || isPaused(name) {
		return nil
	}
	if err := pauseMailbox(c, name, true); err != nil || isPaused(q.Mailbox()) {
		return err
	}
	return pauseMailbox(c, name, false) // a resume came in between, and missed the group
}
