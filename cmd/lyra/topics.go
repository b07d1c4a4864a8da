package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox"
)

func (a *app) publish() *cobra.Command {
	cmd := &cobra.Command{
		Use: "publish TOPIC [BODY]", Short: "Give a message to each mailbox that subscribes to a topic",
		Long: `Give a copy of a message to each mailbox whose pattern matches TOPIC, on any
agent, and say how many copies that made. With no such mailbox, the message is
dropped. Without BODY, standard input is the body, byte for byte.`,
		Example: "  lyra publish orders/eu/new '{\"id\":42}'",
		Args: cobra.MatchAll(arguments(1, 2), func(_ *cobra.Command, args []string) error {
			return mailbox.CheckWord("topic", args[0])
		}),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	p := a.putterFor(cmd)
	return a.online(cmd, func(ctx context.Context, args []string) error {
		body, err := readBody(args[1:])
		if err != nil {
			return err
		}
		p.request.Mailbox, p.template.CorrelationID = agentapi.Publish, args[0]
		stored, err := p.sendOne(ctx, body)
		if err != nil {
			return err
		}
		line := "published"
		if stored.Copies != nil {
			line += " " + countedAs(*stored.Copies, "copy", "copies")
			if *stored.Copies == 0 {
				line += fmt.Sprintf(": no mailbox subscribes to %q", args[0])
			}
		}
		return report(a, struct {
			Copies *int `json:"copies,omitempty"`
			Queued bool `json:"queued"`
		}{stored.Copies, stored.Queued}, line)
	})
}

func (a *app) subscribe() *cobra.Command {
	cmd := &cobra.Command{
		Use: "subscribe NAME PATTERN", Short: "Have a mailbox get what is published to matching topics",
		Long: `Have mailbox NAME get a copy of each message that is published to a matching
topic. Topics are split at /. In PATTERN, + is one level, and a final # is one
level or more.`,
		Example: "  lyra subscribe billing 'orders/#'",
		Args:    arguments(2, 2),
	}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		if err := a.client.Subscribe(ctx, args[0], args[1]); err != nil {
			return err
		}
		return report(a, map[string]bool{"subscribed": true}, "subscribed "+args[0]+" to "+args[1])
	})
}

func (a *app) unsubscribe() *cobra.Command {
	cmd := &cobra.Command{Use: "unsubscribe NAME PATTERN", Short: "Undo a subscribe", Args: arguments(2, 2)}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		name, pattern := args[0], args[1]
		// The agent also confirms the removal of a pattern that the mailbox never had.
		before, err := a.client.Stats(ctx, name)
		if err == nil {
			err = a.client.Unsubscribe(ctx, name, pattern)
		}
		if err != nil {
			return err
		}
		if !slices.Contains(before.Value.Topics, pattern) {
			return report(a, map[string]bool{"unsubscribed": false}, name+" was not subscribed to "+pattern+"; lyra stats shows its topics")
		}
		return report(a, map[string]bool{"unsubscribed": true}, "unsubscribed "+name+" from "+pattern)
	})
}
