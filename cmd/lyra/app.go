package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox"
)

const defaultURL = "http://127.0.0.1:8477"

// app is what all commands share.
type app struct {
	url, user, password, ca string
	json                    bool

	// started is set once the command line has been accepted.
	started  bool
	endpoint agentapi.Endpoint
	client   *agentapi.Client
}

// addFlags adds the flags of all commands. Environment variables are not their
// defaults, because --help would then print a password.
func (a *app) addFlags(root *cobra.Command) {
	f := root.PersistentFlags()
	f.StringVar(&a.url, "url", "", "the agent's `URL` (LYRA_URL, default "+defaultURL+")")
	f.StringVar(&a.user, "user", "", "user `name` (LYRA_USER)")
	f.StringVar(&a.password, "password", "", "the user's `password` (LYRA_PASSWORD, which ps does not show)")
	f.StringVar(&a.ca, "ca", "", "PEM `file` of the CA that signed the agent's certificate (LYRA_CA)")
	f.BoolVar(&a.json, "json", false, "write JSON, for scripts")
}

// connect makes a.client. The command line wins over the environment, and
// within each, a separate user or password wins over the one in the URL.
func (a *app) connect() error {
	e, err := agentapi.ParseEndpoint(cmp.Or(a.url, os.Getenv("LYRA_URL"), defaultURL), cmp.Or(a.ca, os.Getenv("LYRA_CA")))
	if err != nil {
		return err
	}
	choose := func(flag, inURL, variable string) string {
		if a.url != "" {
			return cmp.Or(flag, inURL, os.Getenv(variable))
		}
		return cmp.Or(flag, os.Getenv(variable), inURL)
	}
	e.User, e.Password = choose(a.user, e.User, "LYRA_USER"), choose(a.password, e.Password, "LYRA_PASSWORD")
	if strings.Contains(e.User, ":") {
		return errors.New("a user name has no colon; give the password with --password or LYRA_PASSWORD")
	}
	a.endpoint, a.client = e, agentapi.New(e)
	return nil
}

type action func(ctx context.Context, args []string) error

// offline sets the action of a command that needs no agent. An error before
// the action starts is an error of usage.
func (a *app) offline(cmd *cobra.Command, run action) *cobra.Command {
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		a.started = true
		return run(cmd.Context(), args)
	}
	return cmd
}

// online sets the action of a command that needs a.client.
func (a *app) online(cmd *cobra.Command, run action) *cobra.Command {
	return a.offline(cmd, func(ctx context.Context, args []string) error {
		if err := a.connect(); err != nil {
			return err
		}
		return run(ctx, args)
	})
}

// onMailbox is like online, for a command whose first argument names a mailbox.
// Unless the command has its own Args, that is its only argument.
func (a *app) onMailbox(cmd *cobra.Command, run action) *cobra.Command {
	if cmd.Args == nil {
		cmd.Args = arguments(1, 1)
	}
	cmd.Args = cobra.MatchAll(cmd.Args, func(_ *cobra.Command, args []string) error {
		return mailbox.CheckWord("mailbox name", args[0])
	})
	cmd.ValidArgsFunction = a.completeMailbox
	return a.online(cmd, run)
}

func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		usage := cmd.Parent().CommandPath() + " " + cmd.Use
		switch {
		case len(args) < least:
			return fmt.Errorf("too few arguments for %s", usage)
		case len(args) > most:
			return fmt.Errorf("too many arguments for %s", usage)
		}
		return nil
	}
}

// completionTimeout keeps an absent agent from hanging the shell.
const completionTimeout = 5 * time.Second

func (a *app) completeMailbox(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveDefault
	}
	return a.complete(cmd, prefix, func(ctx context.Context) (names []string) {
		found, _ := a.client.List(ctx, prefix, mailbox.IsSystem(prefix))
		for _, stats := range found {
			names = append(names, stats.Value.Name)
		}
		return names
	})
}

// shellSyntax is the characters that a completion script might expand. Names
// with them are not offered, because any user of the agent can choose a name.
const shellSyntax = "$`\\\"'(){}<>|&;!"

// complete offers the listed names that begin with prefix. After an error it
// offers none, since a shell has no place to show one.
func (a *app) complete(cmd *cobra.Command, prefix string, list func(context.Context) []string) (names []string, _ cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	if a.connect() == nil {
		for _, name := range list(ctx) {
			if strings.HasPrefix(name, prefix) && escapeControls(name) == name && !strings.ContainsAny(name, shellSyntax) {
				names = append(names, name)
			}
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
