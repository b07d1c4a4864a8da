package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/mailbox"
)

func (a *app) abandon() *cobra.Command {
	cmd := &cobra.Command{Use: "abandon NAME", Short: "Delete a mailbox and its messages", SuggestFor: []string{"delete", "rm"}}
	ifExists := cmd.Flags().Bool("if-exists", false, "succeed if there is no such mailbox")
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		name := args[0]
		// The agent would say yes to a misspelt name.
		_, err := a.client.Stats(ctx, name)
		switch missing := errors.Is(err, mailbox.ErrNoMailbox); {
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
		Use: "redrive NAME", Short: "Send dead letters back where they came from",
		Long: "Send the dead letters in mailbox NAME back to the mailboxes that they came from.",
	}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		result, err := a.client.Redrive(ctx, args[0])
		if err == nil {
			err = report(a, result, "sent "+counted(result.Moved, "message")+" back")
		}
		if err == nil && result.Left > 0 {
			err = fmt.Errorf("%s could not go back: %s", counted(result.Left, "message"), result.Reason)
		}
		return err
	})
}
