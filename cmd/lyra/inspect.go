package main

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
)

func (a *app) ls() *cobra.Command {
	cmd := &cobra.Command{
		Use: "ls [TEXT]", Aliases: []string{"list"}, Short: "List mailboxes",
		Long: "List the agent's mailboxes, or those with TEXT in their names.",
		Args: arguments(0, 1), ValidArgsFunction: a.completeMailbox,
	}
	system := cmd.Flags().Bool("system", false, "include the system's mailboxes")
	return a.online(cmd, func(ctx context.Context, args []string) error {
		part := strings.Join(args, "")
		all, err := a.client.List(ctx, part, *system)
		switch {
		case err != nil:
			return err
		case a.json:
			return printJSON(all)
		case len(all) == 0 && part != "":
			warn(fmt.Sprintf("no mailbox has %q in its name", part))
			return nil
		case len(all) == 0:
			warn("there are no mailboxes; create one with lyra declare NAME")
			return nil
		}
		var t table
		t.add("NAME", "READY", "LEASED", "DELAYED", "WAITERS", "SIZE", "OLDEST", "STATE")
		for _, stats := range all {
			s := stats.Value
			t.add(s.Name, strconv.Itoa(s.Ready), strconv.Itoa(s.Leased), strconv.Itoa(s.Delayed), strconv.Itoa(s.Waiters),
				humanize.IBytes(s.Bytes), oldest(s), state(s))
		}
		return t.print()
	})
}

func oldest(s agentapi.Stats) string {
	if s.Ready == 0 && s.OldestAge == 0 {
		return "-"
	}
	return (time.Duration(s.OldestAge) * time.Second).String()
}

func state(s agentapi.Stats) string {
	if s.Paused {
		return "paused"
	}
	return "active"
}

func (a *app) stats() *cobra.Command {
	cmd := &cobra.Command{Use: "stats NAME", Short: "Show a mailbox's figures and settings"}
	return a.onMailbox(cmd, a.showStats)
}

func (a *app) showStats(ctx context.Context, args []string) error {
	stats, err := a.client.Stats(ctx, args[0])
	if err != nil {
		return err
	}
	if a.json {
		return printJSON(stats)
	}
	s := stats.Value
	var t table
	for _, row := range [][2]string{
		{"name", s.Name}, {"state", state(s)},
		{"ready", fmt.Sprint(s.Ready)}, {"leased", fmt.Sprint(s.Leased)}, {"delayed", fmt.Sprint(s.Delayed)},
		{"waiters", fmt.Sprint(s.Waiters)}, {"size", humanize.IBytes(s.Bytes)}, {"oldest", oldest(s)},

		{"puts", fmt.Sprint(s.Totals.Puts)}, {"takes", fmt.Sprint(s.Totals.Takes)},
		{"acks", fmt.Sprint(s.Totals.Acks)}, {"nacks", fmt.Sprint(s.Totals.Nacks)},
		{"redeliveries", fmt.Sprint(s.Totals.Redeliveries)}, {"lease timeouts", fmt.Sprint(s.Totals.LeaseTimeouts)},
		{"expired", fmt.Sprint(s.Totals.Expired)}, {"dead letters", fmt.Sprint(s.Totals.DeadLetters)},

		{"lease", s.Lease}, {"delay", s.Delay}, {"retention", s.Retention},
		{"max-deliveries", unlessZero(s.MaxDeliveries)}, {"dead-letter", s.DeadLetter},
		{"max-messages", unlessNil(s.MaxMessages)}, {"max-body-bytes", unlessNil(s.MaxBodyBytes)},
		{"key-range", keyRange(s)}, {"dedup", unlessZero(s.Dedup)}, {"delete-when-unused", s.DeleteWhenUnused},
		{"ephemeral", unlessZero(s.Ephemeral)}, {"topics", strings.Join(s.Topics, " ")},
	} {
		if row[1] != "" {
			t.add(row[0], row[1])
		}
	}
	return t.print()
}

func unlessZero[T comparable](value T) string {
	if value == *new(T) {
		return ""
	}
	return fmt.Sprint(value)
}

func unlessNil(n *int64) string {
	if n == nil {
		return ""
	}
	return strconv.FormatInt(*n, 10)
}

func keyRange(s agentapi.Stats) string {
	if s.KeyRange == nil {
		return ""
	}
	return fmt.Sprintf("%d:%d", s.KeyRange.Min, s.KeyRange.Max)
}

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
		t.add("ID", "STATE", "DELIVERIES", "SIZE", "BODY")
		for _, peeked := range all {
			m := peeked.Value
			t.add(m.ID, m.State, strconv.Itoa(m.Deliveries), humanize.IBytes(uint64(len(m.Body))), preview(m.Body))
		}
		return t.print()
	})
}

const previewRunes = 60

func preview(body []byte) string {
	start := fmt.Sprintf("%.*s", previewRunes, body)
	if len(start) < len(body) {
		return start + "…"
	}
	return start
}
