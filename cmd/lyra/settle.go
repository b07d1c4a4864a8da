package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/textlines"
	"github.com/lyra-mq/lyra/mailbox"
)

func (a *app) ack() *cobra.Command {
	cmd := &cobra.Command{
		Use: "ack NAME [RECEIPT...]", Short: "Ack messages that take --no-ack has leased",
		Long: `Ack leased messages of one mailbox, in batches that each share a sync. Without
RECEIPT, standard input has one on each line.`,
		Example: "  lyra take jobs --no-ack --json --max 100 > batch\n  jq -r .receipt batch | lyra ack jobs",
		Args:    cobra.MatchAll(arguments(1, math.MaxInt), receiptsFrom(1)),
	}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) (err error) {
		receipts := args[1:]
		if len(receipts) == 0 {
			if receipts, err = readReceipts(); err != nil {
				return err
			}
		}
		return a.reportEach("acked")(a.client.AckAll(ctx, args[0], receipts))
	})
}

func readReceipts() (receipts []string, _ error) {
	if isTerminal(os.Stdin) {
		warn("type a receipt on each line, and end with Ctrl-D")
	}
	const maxLineBytes = 4096
	for line, err := range textlines.Read(os.Stdin, textlines.Encoding{}, 1, maxLineBytes) {
		if err != nil {
			return nil, fmt.Errorf("standard input must be text with a receipt on each line, and line %d is not", line.Number)
		}
		for receipt := range strings.FieldsSeq(string(line.Text)) {
			if err := checkReceipt(receipt); err != nil {
				return nil, fmt.Errorf("nothing was acked: line %d: %w", line.Number, err)
			}
			receipts = append(receipts, receipt)
		}
	}
	return receipts, nil
}

func (a *app) nack() *cobra.Command {
	cmd := &cobra.Command{
		Use: "nack RECEIPT...", Short: "Give leased messages back",
		Example: "  lyra nack $receipt --delay 1m --reason 'the database is down'",
		Args:    cobra.MatchAll(arguments(1, math.MaxInt), receiptsFrom(0)), ValidArgsFunction: cobra.NoFileCompletions,
	}
	var delay time.Duration
	var reason string
	cmd.Flags().Var(durationFlag(&delay, 0), "delay", "hold the messages back for this long")
	cmd.Flags().Var(parsedFlag(&reason, "text", parseReason), "reason", "why they failed, which a dead letter keeps in its lyra-error header")
	return a.online(cmd, func(ctx context.Context, receipts []string) error {
		return a.reportEach("nacked")(agentapi.Each(receipts, func(receipt string) error {
			return a.client.Nack(ctx, agentapi.Lease{Receipt: receipt}, delay, reason)
		}))
	})
}

func parseReason(text string) (string, error) {
	if len(text) > mailbox.MaxReasonBytes || !utf8.ValidString(text) {
		return "", fmt.Errorf("want at most %d bytes of UTF-8", mailbox.MaxReasonBytes)
	}
	return text, nil
}

func (a *app) extend() *cobra.Command {
	cmd := &cobra.Command{
		Use: "extend RECEIPT... --lease DURATION", Short: "Make leases last longer",
		Args: cobra.MatchAll(arguments(1, math.MaxInt), receiptsFrom(0)), ValidArgsFunction: cobra.NoFileCompletions,
	}
	var length time.Duration
	cmd.Flags().Var(durationFlag(&length, time.Millisecond), "lease", "how long the leases last from now")
	_ = cmd.MarkFlagRequired("lease")
	return a.online(cmd, func(ctx context.Context, receipts []string) error {
		return a.reportEach("extended")(agentapi.Each(receipts, func(receipt string) error {
			return a.client.Extend(ctx, agentapi.Lease{Receipt: receipt}, length)
		}))
	})
}

func (a *app) rm() *cobra.Command {
	cmd := &cobra.Command{
		Use: "rm NAME ID...", Short: "Delete single messages, in any state", SuggestFor: []string{"remove"},
		Long: "Delete messages of mailbox NAME, whether they are ready, delayed or leased. lyra peek shows their IDs.",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 {
				return errors.New("give a mailbox and the IDs of messages; lyra purge deletes all messages, and lyra abandon a mailbox")
			}
			_, err := parseIDs(args[1:])
			return err
		},
	}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		return a.reportEach("removed")(agentapi.Each(args[1:], func(text string) error {
			id, _, _ := mailbox.ParseReceipt(text) // Args has checked it.
			return a.client.Remove(ctx, args[0], id)
		}))
	})
}

// parseIDs reads message IDs. A receipt stands for its message.
func parseIDs(texts []string) (ids []mailbox.ID, _ error) {
	for _, text := range texts {
		id, _, err := mailbox.ParseReceipt(text)
		if err != nil {
			return nil, fmt.Errorf("%.64q is not a receipt or a message ID", text)
		}
		ids = append(ids, id)
	}
	return ids, nil
}

func checkReceipt(text string) error {
	_, err := parseIDs([]string{text})
	return err
}

// receiptsFrom requires receipts or message IDs as the arguments from this index on.
func receiptsFrom(first int) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		_, err := parseIDs(args[first:])
		return err
	}
}

// reportEach returns a function that prints the outcome of a request for several
// messages, and fails unless it worked for all. verb is like "acked".
func (a *app) reportEach(verb string) func(agentapi.Outcome, error) error {
	return func(outcome agentapi.Outcome, err error) error {
		done := verb + " " + counted(outcome.Done, "message")
		if err != nil && outcome.Done > 0 {
			return fmt.Errorf("%s, and then: %w", done, err)
		} else if err != nil {
			return err
		}
		failed, _ := json.Marshal(append([]agentapi.Failed{}, outcome.Failed...)) // Strings always encode.
		summary := json.RawMessage(fmt.Sprintf(`{%q:%d,"failed":%s}`, verb, outcome.Done, failed))
		if err := report(a, summary, done); err != nil {
			return err
		}
		for i, f := range outcome.Failed {
			if err = fmt.Errorf("%s was not %s: %s", f.ID, verb, f.Error); i < len(outcome.Failed)-1 {
				warn(err.Error()) // The caller prints the last one.
			}
		}
		return err
	}
}
