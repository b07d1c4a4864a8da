package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
)

func (a *app) ls() *cobra.Command {
	cmd := &cobra.Command{
		Use: "ls [TEXT]", Aliases: []string{"list"}, Short: "List mailboxes",
		Long: "List the agent's mailboxes, or those with TEXT in their names.",
		Args: arguments(0, 1), ValidArgsFunction: a.completeMailbox,
	}
	system := cmd.Flags().Bool("system", false, "include the system's mailboxes")
	all := cmd.Flags().BoolP("all", "a", false, "list the whole cluster, with each mailbox's agents")
	return a.online(cmd, func(ctx context.Context, args []string) error {
		if *all {
			return a.listCluster(ctx, strings.Join(args, ""), *system)
		}
		return a.listAgent(ctx, strings.Join(args, ""), *system)
	})
}

func (a *app) listAgent(ctx context.Context, part string, system bool) error {
	all, err := a.client.List(ctx, part, system)
	switch {
	case err != nil:
		return err
	case a.json:
		return printJSON(all)
	case len(all) == 0:
		warn(a.explainEmptyList(ctx, part))
		return nil
	}
	var t table
	t.add("NAME", "READY", "LEASED", "DELAYED", "WAITERS", "SIZE", "OLDEST", "STATE")
	for _, stats := range all {
		s := stats.Value
		if s.Replicated && s.Leader == "" { // The agent has no figures, and its zeros would pass for an empty mailbox.
			t.add(s.Name, "?", "?", "?", "?", "?", "?", "no leader")
			continue
		}
		t.add(s.Name, strconv.Itoa(s.Ready), strconv.Itoa(s.Leased), strconv.Itoa(s.Delayed), strconv.Itoa(s.Waiters),
			humanize.IBytes(s.Bytes), oldest(s), state(s))
	}
	return t.print()
}

// explainEmptyList says that there is no such mailbox only if no other agent has one either.
func (a *app) explainEmptyList(ctx context.Context, part string) string {
	here := "this agent has no mailboxes"
	if part != "" {
		here = fmt.Sprintf("this agent has no mailbox with %q in its name", part)
	}
	elsewhere, err := a.client.ListAll(ctx, part, false)
	if err != nil { // An older agent can say only whether it is alone.
		if agents, _ := a.client.Agents(ctx); len(agents) != 1 {
			return here + "; lyra agents shows whether others have mailboxes"
		}
	}
	if len(elsewhere) == 0 {
		return noMailboxes(part)
	}
	first := elsewhere[0].Value
	return fmt.Sprintf("%s, but the cluster has %d, such as %s on %s; see lyra ls --all", here, len(elsewhere), first.Name, strings.Join(first.Agents, " and "))
}

func noMailboxes(part string) string {
	if part != "" {
		return fmt.Sprintf("no mailbox has %q in its name", part)
	}
	return "there are no mailboxes; create one with lyra declare NAME"
}

func (a *app) listCluster(ctx context.Context, part string, system bool) error {
	all, err := a.client.ListAll(ctx, part, system)
	switch {
	case err != nil:
		return err
	case a.json:
		return printJSON(all)
	case len(all) == 0:
		warn(noMailboxes(part))
		return nil
	}
	var t table
	t.add("NAME", "AGENTS")
	for _, m := range all {
		t.add(m.Value.Name, strings.Join(m.Value.Agents, " "))
	}
	return t.print()
}
