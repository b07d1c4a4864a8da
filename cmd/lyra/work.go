package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/worker"
	"github.com/lyra-mq/lyra/cmd/internal/worker/job"
	"github.com/lyra-mq/lyra/mailbox"
)

const maxConcurrency = 10_000

// jobSpec says how to run a program for a message.
type jobSpec struct {
	runner                       *job.Runner
	mailbox                      string
	argv                         []string
	backoff, maxBackoff, timeout time.Duration
}

func (a *app) work() *cobra.Command {
	cmd := &cobra.Command{
		Use: "work NAME -- COMMAND [ARG...]", Short: "Run a program for each message",
		Long: `Run COMMAND for each message, without a shell, with the body on its standard
input. Exit code 0 acks the message; anything else nacks it with a delay that
doubles with each delivery. The lease is extended while the program runs.

The program gets LYRA_MAILBOX, LYRA_MESSAGE_ID, LYRA_DELIVERIES, the message's
other fields (such as LYRA_CONTENT_TYPE), and each header as LYRA_HEADER_NAME.

Ctrl-C or SIGTERM lets running jobs finish. A second one kills them, and so does
any other end of lyra.`,
		Example: "  lyra work images --concurrency 4 -- ./resize --width 800",
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return errors.New("give a mailbox, two dashes and a command, as in lyra work jobs -- ./job.sh")
			}
			return nil
		},
	}
	j := jobSpec{backoff: time.Second, maxBackoff: 5 * time.Minute}
	concurrency, w := 1, worker.Worker{Warn: warn}
	f := cmd.Flags()
	f.VarP(numberFlag(&concurrency, 1, maxConcurrency), "concurrency", "c", "run up to this many jobs at a time")
	f.Var(durationFlag(&w.Lease, worker.MinLease), "lease", "how soon a message comes back if lyra dies (default the mailbox's lease)")
	f.Var(durationFlag(&j.backoff, 0), "backoff", "the delay after a first failure")
	f.Var(durationFlag(&j.maxBackoff, 0), "max-backoff", "where the delay stops doubling")
	f.Var(durationFlag(&j.timeout, 0), "timeout", "kill and nack a job that runs longer (default no limit)")
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		j.mailbox, j.argv = args[0], args[1:]
		if _, err := exec.LookPath(j.argv[0]); err != nil {
			return fmt.Errorf("cannot run the command, which does not go through a shell: %w", err)
		}
		var err error
		if j.runner, err = job.NewRunner(); err != nil {
			return err
		}
		defer j.runner.Close()
		catchSIGPIPE()
		taking, running := stopContexts(ctx)
		w.Client, w.Mailbox = a.client, j.mailbox
		w.Handle = func(d *mailbox.Delivery) error { return j.run(running, d) }
		return w.Run(taking, concurrency)
	})
}

// stopContexts returns contexts that the first and the second signal end. The third ends the process.
func stopContexts(ctx context.Context) (first, second context.Context) {
	second, kill := context.WithCancel(ctx)
	first, drain := context.WithCancel(second)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, stopSignals...)
	go func() {
		<-signals
		drain()
		warn("stopping once running jobs have finished; Ctrl-C again kills them")
		<-signals
		signal.Stop(signals)
		kill()
	}()
	return first, second
}

// run is a worker's handler. The end of ctx kills the program.
func (j jobSpec) run(ctx context.Context, d *mailbox.Delivery) error {
	limited := ctx
	if j.timeout > 0 {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, j.timeout)
		defer cancel()
	}
	path, err := exec.LookPath(j.argv[0])
	if err == nil {
		env, omitted := jobEnvironment(os.Environ(), j.mailbox, d)
		if len(omitted) > 0 {
			warn(fmt.Sprintf("message %s: left out %.200s, which an environment cannot hold", d.ID, strings.Join(omitted, ", ")))
		}
		err = j.runner.Run(limited, job.Command{Path: path, Args: j.argv, Env: env}, d.Body)
	}
	switch _, started := errors.AsType[job.Failure](err); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return errors.New("killed, because lyra work was stopped")
	case limited.Err() != nil:
		return &worker.Retry{After: j.delay(d.Deliveries), Cause: fmt.Errorf("killed after %v", j.timeout)}
	case !started: // The message is not at fault, and the next one would fail in the same way.
		return fmt.Errorf("cannot run the command: %w", err)
	default:
		return &worker.Retry{After: j.delay(d.Deliveries), Cause: err}
	}
}

// delay returns the back-off after a failed delivery. It is cut by up to a fifth
// at random, so that jobs which failed together do not return together.
func (j jobSpec) delay(deliveries int) time.Duration {
	d, limit := j.backoff, max(j.backoff, j.maxBackoff)
	for n := 1; n < deliveries && 0 < d && d < limit; n++ {
		d += min(d, limit-d)
	}
	return (d - rand.N(d/5+1)).Round(time.Millisecond)
}
