package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox"
)

func (a *app) replicas() *cobra.Command {
	cmd := &cobra.Command{
		Use: "replicas", Short: "Show or choose the agents that hold replicated mailboxes",
		Long: `Show the agents that hold the copies of replicated mailboxes. COPIES and LEADERS
count shards, and LAG counts the log entries that a holder is behind.`,
		Args: unknownCommand, SuggestionsMinimumDistance: 2,
	}
	cmd.AddCommand(a.setReplicas(), a.recoverReplicas())
	return a.online(cmd, func(ctx context.Context, _ []string) error {
		return a.showReplicas(a.client.Replicas(ctx))
	})
}

func (a *app) showReplicas(replicas agentapi.Verbatim[agentapi.Replicas], err error) error {
	r := replicas.Value
	switch {
	case err != nil:
		return err
	case a.json:
		return printJSON(replicas)
	case len(r.Agents) == 0:
		return printLine("there are no holders; name them with lyra replicas set AGENT...")
	}
	var t table
	t.add("HOLDER", "STATE", "COPIES", "LEADERS", "LAG")
	for _, h := range r.Holders {
		t.add(h.Name, h.State, strconv.Itoa(h.Copies), strconv.Itoa(h.Leaders), strconv.Itoa(h.Lag))
	}
	if err = t.print(); err == nil && len(r.Mailboxes) > 0 {
		err = printLine("new mailboxes are replicated if they match: " + strings.Join(r.Mailboxes, " "))
	}
	if err != nil {
		return err
	}
	return printLine(health(r))
}

func health(r agentapi.Replicas) string {
	if r.Healthy {
		return "healthy: " + counted(r.Shards, "shard")
	}
	return fmt.Sprintf("not healthy: %s, %d without a leader, %s missing",
		counted(r.Shards, "shard"), r.ShardsWithoutLeader, countedAs(r.CopiesMissing, "copy", "copies"))
}

func (a *app) setReplicas() *cobra.Command {
	cmd := &cobra.Command{
		Use: "set AGENT...", Short: "Name the agents that hold the copies",
		Long: `Name the holders: three or more, or one, which shares mailboxes without copying
them. Another list moves the copies. Each call states the holders and the
patterns in full. It needs an administrator.`,
		Example: "  lyra replicas set a b c --mailboxes 'jobs*'",
		Args: cobra.MatchAll(arguments(1, math.MaxInt), func(_ *cobra.Command, names []string) error {
			for i, name := range names {
				if err := mailbox.CheckWord("agent name", name); err != nil {
					return err
				}
				if slices.Contains(names[:i], name) {
					return fmt.Errorf("agent %q is named twice", name)
				}
			}
			return nil
		}),
		ValidArgsFunction: a.completeAgent(true),
	}
	patterns := cmd.Flags().StringArray("mailboxes", nil, "replicate each new mailbox whose name matches this `pattern`; may be repeated")
	return a.online(cmd, func(ctx context.Context, names []string) error {
		return a.showReplicas(a.client.SetReplicas(ctx, names, *patterns))
	})
}

func (a *app) recoverReplicas() *cobra.Command {
	cmd := &cobra.Command{
		Use: "recover --accept-loss", Short: "Go on after a majority of the holders is gone for good",
		Long: `Go on from the best surviving copies, after a majority of the holders is gone
for good. Without --accept-loss it changes nothing, and says what may be lost.
It is refused while a majority is alive, and needs an administrator.`,
		Args: arguments(0, 0), ValidArgsFunction: cobra.NoFileCompletions,
	}
	acceptLoss := cmd.Flags().Bool("accept-loss", false, "accept that confirmed messages may be lost")
	return a.online(cmd, func(ctx context.Context, _ []string) error {
		recovered, err := a.client.RecoverReplicas(ctx, *acceptLoss)
		if refusal, ok := errors.AsType[*agentapi.Refusal](err); ok && refusal.Status == http.StatusBadRequest && !*acceptLoss {
			return fmt.Errorf("nothing was changed, since --accept-loss is missing: %w", err)
		} else if err != nil {
			return err
		}
		r := recovered.Value
		if r.Warning != "" {
			warn(r.Warning)
		}
		return report(a, recovered, fmt.Sprintf("recovered %s, of which %d had no surviving copy", counted(r.Shards, "shard"), r.Empty))
	})
}
