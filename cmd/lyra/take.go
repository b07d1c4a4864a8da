package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/worker"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

var errEmpty = errors.New("no message is ready")

func (a *app) take() *cobra.Command {
	cmd := &cobra.Command{
		Use: "take NAME", Short: "Take a message and write its body", SuggestFor: []string{"get", "receive", "pop"},
		Long: `Take a message, write exactly its body to standard output, and then ack it.
If no message is ready, the exit code is 3.

--follow goes on until Ctrl-C, and writes one line for each message.

--no-ack leaves the message leased, for lyra ack, nack or extend. Its receipt is
in the JSON, or else on standard error.`,
		Example: `  lyra take images --wait 10s > 42.png
  lyra take events --follow --json
  lyra take jobs --no-ack --lease 10m --json`,
	}
	t := &taker{app: a, limit: 1}
	f := cmd.Flags()
	f.VarP(durationFlag(&t.wait, 0), "wait", "w", "wait this long for a message")
	f.BoolVarP(&t.follow, "follow", "f", false, "keep taking, a line for each message")
	f.BoolVar(&t.noAck, "no-ack", false, "leave the message leased")
	f.Var(durationFlag(&t.lease, worker.MinLease), "lease", "how soon the message comes back without an ack (default the mailbox's lease)")
	f.VarP(numberFlag(&t.limit, 1, math.MaxInt32), "max", "n", "with --no-ack and --json: take up to this many, a line for each")
	cmd.PreRunE = func(*cobra.Command, []string) error { return t.checkFlags() }
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		catchSIGPIPE()
		return t.run(interruptible(ctx), args[0])
	})
}

// taker is what the flags of take ask for.
type taker struct {
	*app
	wait, lease   time.Duration
	follow, noAck bool
	limit         int
}

func (t *taker) checkFlags() error {
	switch {
	case t.follow && t.wait > 0:
		return errors.New("--follow waits for ever, so leave out --wait")
	case t.follow && t.noAck:
		return errors.New("--follow acks each message, so leave out --no-ack")
	case t.limit > 1 && (!t.noAck || !t.json):
		return errors.New("--max needs --no-ack and --json")
	}
	return nil
}

func (t *taker) run(ctx context.Context, name string) error {
	format := t.formatter(t.follow)
	w := &worker.Worker{Client: t.client, Mailbox: name, Lease: t.lease, Warn: warn, Handle: func(d *mailbox.Delivery) error {
		if err := writeDurably(os.Stdout, format(d)); err != nil {
			return fmt.Errorf("it was not acked: %w", err)
		}
		return nil
	}}
	var took bool
	var err error
	switch {
	case t.follow:
		return w.Run(ctx, 1)
	case t.noAck:
		took, err = t.leaseOnly(ctx, w)
	default:
		took, err = w.One(ctx, t.wait)
	}
	switch {
	case took:
		return err
	case err != nil:
		return orInterrupted(ctx, err)
	}
	if stats, _ := t.client.Stats(ctx, name); stats.Value.Paused {
		return fmt.Errorf("%w in %q, which is paused", errEmpty, name)
	}
	return fmt.Errorf("%w in %q", errEmpty, name)
}

// leaseOnly takes messages and writes them with w's handler, but acks none. It
// gives back those that it cannot write, since nobody has their receipts.
func (t *taker) leaseOnly(ctx context.Context, w *worker.Worker) (took bool, _ error) {
	taken, err := t.client.TakeBatch(ctx, w.Mailbox, t.limit, t.wait, t.lease)
	for i := range taken {
		d := &taken[i]
		if err == nil {
			err = w.Handle(d)
		}
		if lease := agentapi.LeaseOf(d); err != nil {
			_ = t.client.Nack(context.WithoutCancel(ctx), lease, 0, err.Error()) // If this fails, the lease runs out.
		} else if !t.json {
			warn("the receipt is " + lease.Receipt)
		}
	}
	return len(taken) > 0, err
}

func (a *app) formatter(follow bool) func(*mailbox.Delivery) []byte {
	switch {
	case a.json:
		return func(d *mailbox.Delivery) []byte { return jsonLine(codec.AppendJSON(nil, *d, false)) }
	case !follow:
		return func(d *mailbox.Delivery) []byte { return d.Body }
	}
	terminal := isTerminal(os.Stdout)
	explain := sync.OnceFunc(func() {
		warn("a body of several lines is written as one quoted string; --json keeps every body exact")
	})
	return func(d *mailbox.Delivery) []byte {
		line, ended := bytes.CutSuffix(d.Body, []byte("\n"))
		if ended {
			line = bytes.TrimSuffix(line, []byte("\r"))
		}
		if bytes.ContainsAny(line, "\r\n") {
			explain()
			line = strconv.AppendQuote(nil, string(d.Body))
		} else if terminal {
			line = []byte(escapeControls(string(line)))
		}
		return append(line, '\n')
	}
}

// writeDurably writes data, and syncs it if f is a regular file, because after
// the ack the file holds the only copy.
func writeDurably(f *os.File, data []byte) error {
	if _, err := f.Write(data); err != nil || sizeOf(f) < 0 {
		return err
	}
	return f.Sync()
}
