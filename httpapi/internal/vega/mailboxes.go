package vega

import (
	"bytes"
	"errors"
	"net/http"
	"reflect"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
	"github.com/lyra-mq/lyra/routing"
)

// readPatch returns the change that the request's body asks of the settings.
func readPatch(c *web.Call) (func(*mailbox.Settings) error, error) {
	body, err := c.Body(routing.SmallRequest)
	if err != nil {
		if errors.Is(err, mailbox.ErrTooLarge) {
			err = mailbox.ErrTooLarge.With("the body is too large to be a mailbox's settings; %s", usePut)
		}
		return nil, err
	}
	return func(s *mailbox.Settings) error {
		if len(bytes.TrimSpace(body)) == 0 {
			return nil
		}
		if err := codec.PatchSettings(s, body); err != nil {
			return explainSettings(c, body, err)
		}
		return nil
	}, nil
}

// declare creates a mailbox. If it exists, the settings that the request names
// are changed, and the others stay as they were.
func declare(c *web.Call) error {
	name := c.Param("name")
	patch, err := readPatch(c)
	if err != nil {
		return err
	}
	var settings mailbox.Settings
	if err := patch(&settings); err != nil {
		return err
	}
	if created, err := c.Session.Declare(c.Context(), name, settings); err != nil || created {
		return ok(c, err)
	}
	// A declare that changes nothing needs no right to change settings.
	current, err := c.Session.Stats(name)
	if err != nil {
		return err
	}
	if wanted := current.Settings; patch(&wanted) == nil && reflect.DeepEqual(wanted, current.Settings) {
		return confirmUnchanged(c)
	}
	return ok(c, c.Session.Configure(c.Context(), name, patch))
}

// confirmUnchanged confirms a request that found nothing to do. Another request may
// have done it a moment ago, so the answer still waits for the disk.
func confirmUnchanged(c *web.Call) error {
	return ok(c, actors.AwaitErr(c.Context(), c.Session.Pipeline().Sync))
}

func configure(c *web.Call) error {
	patch, err := readPatch(c)
	if err != nil {
		return err
	}
	if err := c.Session.Configure(c.Context(), c.Param("name"), patch); err != nil {
		return err
	}
	return stats(c)
}

func abandon(c *web.Call) error {
	name := c.Param("name")
	err := c.Session.Abandon(c.Context(), name, actors.KeepReferrers)
	if errors.Is(err, mailbox.ErrNoMailbox) && !c.Session.Elsewhere(name) {
		return confirmUnchanged(c)
	}
	return ok(c, err)
}

func purge(c *web.Call) error {
	n, err := c.Session.Purge(c.Context(), c.Param("name"))
	if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, map[string]int{"purged": n})
}
