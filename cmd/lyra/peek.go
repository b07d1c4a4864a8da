package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox"
)

func (a *app) peek() *cobra.Command {
	cmd := &cobra.Command{
		Use: "peek NAME", Short: "Show messages without taking them",
		Long: "Show messages in order of arrival, without taking them. --json has all of each body, and the headers.",
	}
	limit := 10
	cmd.Flags().VarP(numberFlag(&limit, 1, math.MaxInt32), "max", "n", "show up to this many")
	after := cmd.Flags().String("after", "", "begin after the message with this `ID`")
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		all, err := a.client.Peek(ctx, args[0], *after, limit)
		switch {
		case err != nil:
			return err
		case a.json:
			return printJSON(all)
		case len(all) == 0:
			warn("there are no messages to show")
			return nil
		}
		var t table
		t.add("ID", "STATE", "DUE", "GROUP", "DELIVERIES", "SIZE", "ERROR", "BODY")
		for _, peeked := range all {
			m := peeked.Value
			t.add(m.ID, m.State, due(m), m.Group, strconv.Itoa(m.Deliveries), humanize.IBytes(uint64(len(m.Body))),
				deadLetterCause(m), preview(m.Body))
		}
		return t.withoutEmpty("DUE", "GROUP", "ERROR").print()
	})
}

// due says when a delayed message becomes ready, and is empty for any other.
func due(m agentapi.Peeked) string {
	if m.Due.IsZero() {
		return ""
	}
	return fmt.Sprintf("%s (in %v)", m.Due.Local().Format(time.RFC3339), max(time.Until(m.Due), 0).Round(time.Second))
}

// deadLetterCause says why a message became a dead letter, and is empty for any other.
// Not every dead letter has the last error, but each has the rule that moved it.
func deadLetterCause(m agentapi.Peeked) string {
	var cause string
	if json.Unmarshal(m.Headers[mailbox.ErrorHeader], &cause) != nil || cause == "" {
		_ = json.Unmarshal(m.Headers["lyra-reason"], &cause)
	}
	return preview([]byte(cause))
}

const previewRunes = 60

func preview(body []byte) string {
	start := fmt.Sprintf("%.*s", previewRunes, body)
	if len(start) < len(body) {
		return start + "…"
	}
	return start
}
