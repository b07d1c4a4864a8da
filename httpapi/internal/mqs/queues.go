package mqs

import (
	"errors"
	"net/http"
	"strings"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
)

// find returns the queue that the path names. Handlers call it first, because mqs
// reports a missing queue before a bad parameter.
func find(c *web.Call) (actors.Stats, error) { return c.Session.Stats(c.Param("name")) }

func create(c *web.Call) error {
	name := c.Param("name")
	_, err := find(c)
	if err != nil && !errors.Is(err, mailbox.ErrNoMailbox) {
		return err
	}
	exists := err == nil
	errExists := mailbox.ErrExists.With("there is a queue %q", name)
	change, err := readChange(c)
	if err != nil && exists {
		return errExists
	} else if err != nil {
		return err
	}
	var settings mailbox.Settings
	change(&settings)
	// Declare runs even if the queue exists, since it waits for the sync: a client
	// takes 409 to mean that the queue is on the disk.
	if created, err := c.Session.Declare(c.Context(), name, settings); err != nil {
		return err
	} else if !created {
		return errExists
	}
	return c.JSON(http.StatusCreated, newQueue(name, settings))
}

func update(c *web.Call) error {
	stats, err := find(c)
	if err != nil {
		return err
	}
	change, err := readChange(c)
	if err != nil {
		return err
	}
	err = c.Session.Configure(c.Context(), stats.Name, func(s *mailbox.Settings) error {
		change(s)
		stats.Settings = *s
		return nil
	})
	if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, newQueue(stats.Name, stats.Settings))
}

func describe(c *web.Call) error {
	stats, err := find(c)
	if err != nil {
		return err
	}
	q := newQueue(stats.Name, stats.Settings)
	q.Status = &status{Messages: stats.Messages(), Visible: stats.Ready, OldestAge: int64(stats.OldestAge.Seconds())}
	return c.JSON(http.StatusOK, q)
}

func deleteQueue(c *web.Call) error {
	stats, err := find(c)
	if err != nil {
		return err
	}
	referrers := actors.ClearReferrers
	switch cascade := header(c, "X-MQS-CASCADE"); strings.ToLower(cascade.text) {
	case "", "true":
	case "false":
		referrers = actors.RefuseIfReferred
	default:
		return mailbox.ErrInvalid.With("%s must be true or false, not %.64q", cascade.name, cascade.text)
	}
	if err := c.Session.Abandon(c.Context(), stats.Name, referrers); errors.Is(err, mailbox.ErrInUse) {
		return web.WithStatus(http.StatusPreconditionFailed, err)
	} else if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, newQueue(stats.Name, stats.Settings))
}
