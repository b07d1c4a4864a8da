// Lyra is the command line for a Lyra agent. It speaks to the agent's HTTP
// port, and links neither the store nor the actors.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/version"
	"github.com/lyra-mq/lyra/cmd/internal/worker/job"
	"github.com/lyra-mq/lyra/mailbox"
)

// The exit codes, beside 0.
const (
	exitFailure = 1
	exitUsage   = 2
	exitEmpty   = 3
)

func main() {
	job.SuperviseIfAsked()
	a := new(app)
	cmd, err := a.root().ExecuteC()
	switch {
	case err == nil:
	case !a.started:
		warn(fmt.Sprintf("%v; see %s --help", err, cmd.CommandPath()))
		os.Exit(exitUsage)
	case errors.Is(err, errEmpty):
		warn(err.Error())
		os.Exit(exitEmpty)
	default:
		warn(err.Error() + advice(err))
		os.Exit(exitFailure)
	}
}

// advice says what to do about the errors that a new user meets.
func advice(err error) string {
	switch {
	case errors.Is(err, agentapi.ErrUnreachable):
		return "; start lyrad, or point --url or LYRA_URL at a running agent"
	case agentapi.Elsewhere(err):
		return "; point --url or LYRA_URL at that agent"
	case errors.Is(err, mailbox.ErrNoMailbox):
		return "; create it with lyra declare, or see what there is with lyra ls"
	case errors.Is(err, mailbox.ErrUnauthenticated):
		return "; use --user and --password, or LYRA_USER and LYRA_PASSWORD"
	}
	return ""
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "lyra",
		Short: "Put, take and manage messages on a Lyra agent",
		Example: `  lyra declare jobs
  lyra put jobs 'resize 42.png'
  lyra take jobs
  lyra work jobs -- ./resize.sh`,
		Version:       version.String(),
		SilenceErrors: true, SilenceUsage: true,
		SuggestionsMinimumDistance: 2,
		Args:                       unknownCommand,
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	root.SetVersionTemplate("lyra {{.Version}}\n")
	root.SetFlagErrorFunc(flagError)
	a.addFlags(root)
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Messages:", a.put(), a.take(), a.work(), a.peek(), a.ack(), a.nack(), a.extend(), a.rm())
	group("Topics:", a.publish(), a.subscribe(), a.unsubscribe())
	group("Mailboxes:", a.declare(), a.set(), a.abandon(), a.ls(), a.stats(), a.purge(), a.redrive(), a.pause(), a.resume())
	group("Agents:", a.agents(), a.replicas(), a.backup(), a.bench(), a.keygen(), a.hashPassword())
	return root
}

func unknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("unknown command %q (did you mean %s?)", args[0], strings.Join(near, " or "))
	}
	return fmt.Errorf("unknown command %q", args[0])
}

// flagError rewrites an error about a flag. It leaves out the argument that the
// library quotes, which could be -password=secret.
func flagError(_ *cobra.Command, err error) error {
	text := err.Error()
	if strings.HasPrefix(text, "unknown shorthand flag") {
		text, _, _ = strings.Cut(text, " in -")
		return errors.New(text + " (a long flag takes two dashes, and an argument that begins with a dash goes after --)")
	}
	if strings.HasPrefix(text, "bad flag syntax") {
		return errors.New("bad flag syntax")
	}
	return err
}
