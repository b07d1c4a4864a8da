package main

import (
	"context"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/mailbox"
)

func (a *app) agents() *cobra.Command {
	cmd := &cobra.Command{
		Use: "agents", Short: "List the cluster's agents, or forget one",
		Long: "List the agents that this one knows of. OUTBOX is the messages that wait here for each.",
		Args: unknownCommand, SuggestionsMinimumDistance: 2,
	}
	cmd.AddCommand(a.forget())
	return a.online(cmd, func(ctx context.Context, _ []string) error {
		all, err := a.client.Agents(ctx)
		if err != nil {
			return err
		}
		if a.json {
			return printJSON(all)
		}
		var t table
		t.add("NAME", "ADDRESS", "STATE", "MAILBOXES", "OUTBOX")
		for _, agent := range all {
			m := agent.Value
			if m.Self {
				m.State += " (this one)"
			}
			if m.Address == "" {
				m.Address = "-"
			}
			t.add(m.Name, m.Address, m.State, strconv.Itoa(m.Mailboxes), strconv.Itoa(m.Outbox))
		}
		return t.print()
	})
}

func (a *app) forget() *cobra.Command {
	cmd := &cobra.Command{
		Use: "forget NAME", Short: "Drop an agent that will not come back",
		Args: cobra.MatchAll(arguments(1, 1), func(_ *cobra.Command, args []string) error {
			return mailbox.CheckWord("agent name", args[0])
		}),
		ValidArgsFunction: a.completeAgent(false),
	}
	return a.online(cmd, func(ctx context.Context, args []string) error {
		if err := a.client.Forget(ctx, args[0]); err != nil {
			return err
		}
		return report(a, map[string]string{"forgotten": args[0]}, "forgot "+args[0])
	})
}

// completeAgent completes the names of the agents that are alive, or of those that are not.
func (a *app) completeAgent(alive bool) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
		return a.complete(cmd, prefix, func(ctx context.Context) (names []string) {
			all, _ := a.client.Agents(ctx)
			for _, agent := range all {
				if (agent.Value.State == "alive") == alive {
					names = append(names, agent.Value.Name)
				}
			}
			return names
		})
	}
}
