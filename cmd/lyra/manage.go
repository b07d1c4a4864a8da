package main

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox"
)

func (a *app) abandon() *cobra.Command {
	cmd := &cobra.Command{Use: "abandon NAME", Short: "Delete a mailbox and its messages", SuggestFor: []string{"delete"}}
	ifExists := cmd.Flags().Bool("if-exists", false, "succeed if there is no such mailbox")
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		name := args[0]
		// The agent also confirms the deletion of a mailbox that it never had, which would hide a misspelt name.
		_, err := a.client.Stats(ctx, name)
		switch missing := errors.Is(err, mailbox.ErrNoMailbox); {
		case agentapi.Elsewhere(err):
			return err
		case missing && *ifExists:
			return report(a, map[string]bool{"abandoned": false}, "there is no mailbox "+name)
		case missing:
			return fmt.Errorf("this agent has no mailbox %q to abandon; see what there is with lyra ls", name)
		case err != nil:
			return err
		}
		if err := a.client.Abandon(ctx, name); err != nil {
			return err
		}
		return report(a, map[string]bool{"abandoned": true}, "abandoned "+name)
	})
}

func (a *app) purge() *cobra.Command {
	cmd := &cobra.Command{Use: "purge NAME", Short: "Delete all messages in a mailbox"}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		purged, err := a.client.Purge(ctx, args[0])
		if err != nil {
			return err
		}
		return report(a, purged, "purged "+counted(purged.Count, "message"))
	})
}

func (a *app) redrive() *cobra.Command {
	cmd := &cobra.Command{
		Use: "redrive NAME [ID...]", Short: "Send dead letters back where they came from",
		Long: `Send the dead letters in mailbox NAME back to the mailboxes that they came from:
all of them, those with these IDs, or the oldest up to --max.`,
		Example: "  lyra redrive jobs.dead --max 10",
		Args:    cobra.MatchAll(arguments(1, math.MaxInt), receiptsFrom(1)),
	}
	var limit int
	cmd.Flags().VarP(numberFlag(&limit, 1, math.MaxInt32), "max", "n", "send at most this many")
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if limit > 0 && len(args) > 1 {
			return errors.New("give IDs or --max, and not both")
		}
		return nil
	}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		ids, _ := parseIDs(args[1:]) // Args has checked them.
		result, err := a.client.Redrive(ctx, args[0], ids, limit)
		if err != nil {
			return err
		}
		line := "sent " + counted(result.Moved, "message") + " back"
		if result.Moved == 0 && result.Left == 0 {
			line += a.explainEmptyRedrive(ctx, args[0])
		}
		if err = report(a, result, line); err == nil && result.Left > 0 {
			err = fmt.Errorf("%s could not go back: %s", counted(result.Left, "message"), result.Reason)
		}
		return err
	})
}

// explainEmptyRedrive returns a clause on why a redrive may have moved nothing, or "".
func (a *app) explainEmptyRedrive(ctx context.Context, name string) string {
	stats, _ := a.client.Stats(ctx, name)
	s := stats.Value
	if s.DeadLetter != "" {
		// A user who may not see the other mailbox still learns its name.
		if dead, err := a.client.Stats(ctx, s.DeadLetter); err != nil || dead.Value.Ready+dead.Value.Leased+dead.Value.Delayed > 0 {
			return fmt.Sprintf("; the dead letters of %s are in %s, so try lyra redrive %[2]s", name, s.DeadLetter)
		}
		return ""
	}
	if busy := s.Leased + s.Delayed; busy > 0 {
		return fmt.Sprintf("; a redrive passes over leased and delayed messages, and %s holds %d", name, busy)
	}
	return ""
}
