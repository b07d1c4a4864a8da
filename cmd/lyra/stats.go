package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
)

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
		{"leader", s.Leader}, {"replicas", strings.Join(s.Replicas, " ")},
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
		{"idempotency-window", s.IdempotencyWindow}, {"replicated", unlessZero(s.Replicated)},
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
