package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/worker"
	"github.com/lyra-mq/lyra/mailbox"
)

const maxConcurrency = 10_000

// job is how to run a program for a message.
type job struct {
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

The program gets LYRA_MAILBOX, LYRA_MESSAGE_ID and LYRA_DELIVERIES.

Ctrl-C or SIGTERM lets running jobs finish. A second one kills them.`,
		Example: "  lyra work images --concurrency 4 -- ./resize --width 800",
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return errors.New("give a mailbox, two dashes and a command, as in lyra work jobs -- ./job.sh")
			}
			return nil
		},
	}
	j := job{backoff: time.Second, maxBackoff: 5 * time.Minute}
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
		surviveBrokenPipe()
		taking, running := twoStops(ctx)
		w.Client, w.Mailbox = a.client, j.mailbox
		w.Handle = func(d *mailbox.Delivery) error { return j.run(running, d) }
		return w.Run(taking, concurrency)
	})
}

// twoStops returns contexts that the first and the second signal end. The third ends the process.
func twoStops(ctx context.Context) (first, second context.Context) {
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
func (j job) run(ctx context.Context, d *mailbox.Delivery) error {
	limited := ctx
	if j.timeout > 0 {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, j.timeout)
		defer cancel()
	}
	cmd := exec.CommandContext(limited, j.argv[0], j.argv[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(d.Body), os.Stdout, os.Stderr
	cmd.Env = append(os.Environ(), "LYRA_MAILBOX="+j.mailbox, "LYRA_MESSAGE_ID="+d.ID.String(), "LYRA_DELIVERIES="+strconv.Itoa(d.Deliveries))
	cmd.WaitDelay = time.Second // for a child of the job's that holds standard input and does not read
	isolate(cmd)
	switch err := cmd.Run(); {
	case cmd.ProcessState != nil && cmd.ProcessState.Success():
		return nil
	case ctx.Err() != nil:
		return errors.New("killed the running jobs; their messages will be delivered again")
	case limited.Err() != nil:
		return &worker.Retry{After: j.delay(d.Deliveries), Cause: fmt.Errorf("killed after %v", j.timeout)}
	case cmd.ProcessState == nil: // no fault of the message's, and the next would fare no better
		return fmt.Errorf("cannot run the command: %w", err)
	default:
		return &worker.Retry{After: j.delay(d.Deliveries), Cause: err}
	}
}

// delay is cut by up to a fifth at random, so that jobs which failed together do not return together.
func (j job) delay(deliveries int) time.Duration {
	d, limit := j.backoff, max(j.backoff, j.maxBackoff)
	for n := 1; n < deliveries && 0 < d && d < limit; n++ {
		d += min(d, limit-d)
	}
	return (d - rand.N(d/5+1)).Round(time.Millisecond)
}
