package vega

import (
	"cmp"
	"fmt"
	"math"
	"net/http"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func redrive(c *web.Call) error {
	most, maxErr := c.Int("max", 0, 1, math.MaxInt32)
	ids, idsErr := readRedriveIDs(c)
	if err := cmp.Or(maxErr, idsErr); err != nil {
		return err
	}
	name := c.Param("name")
	result, err := c.Session.RedriveSome(c.UntilStop(), name, routing.Redrive{IDs: ids, Max: int(most)})
	if err != nil {
		return err
	}
	reply := struct {
		Redriven int    `json:"redriven"`
		Left     int    `json:"left"`
		Reason   string `json:"reason,omitempty"`
	}{Redriven: result.Moved, Left: result.Left}
	if result.Why != nil {
		reply.Reason = result.Why.Error()
	}
	if result.Moved == 0 {
		hint := deadLetterHint(c, name)
		if reply.Reason != "" && hint != "" {
			reply.Reason += "; "
		}
		reply.Reason += hint
	}
	return c.JSON(http.StatusOK, reply)
}

// readRedriveIDs returns nil if the body says nothing. A list that is empty is
// refused, so that a script which found no IDs does not redrive everything.
func readRedriveIDs(c *web.Call) ([]mailbox.ID, error) {
	body, err := readIDBody(c)
	if err != nil || web.IsEmptyBody(body) {
		return nil, err
	}
	request, err := web.DecodeJSON[struct {
		IDs []string `json:"ids"`
	}](body)
	if err != nil {
		return nil, withHint(err, `a redrive takes {"ids":["…"]} as its body, and ?max=N in the query`)
	}
	if len(request.IDs) == 0 {
		return nil, mailbox.ErrInvalid.With("ids is empty; to redrive every message, send no body")
	}
	ids := make([]mailbox.ID, len(request.IDs))
	for i, text := range request.IDs {
		if ids[i], _, err = mailbox.ParseReceipt(text); err != nil {
			return nil, mailbox.ErrInvalid.With("ids holds %.64q, which is not a message ID", text)
		}
	}
	return ids, c.Limits.CheckCount(len(ids))
}

// deadLetterHint names a mailbox's own dead-letter mailbox if that holds messages,
// since it is the one that the user probably meant to redrive.
func deadLetterHint(c *web.Call, name string) string {
	source, err := c.Session.Stats(name)
	if err != nil || source.Settings.DeadLetter == "" {
		return ""
	}
	dead, err := c.Session.Stats(source.Settings.DeadLetter)
	if err != nil || dead.Messages() == 0 {
		return ""
	}
	return fmt.Sprintf("the dead letters of %q go to %q, which holds %d; redrive that mailbox", name, dead.Name, dead.Messages())
}
