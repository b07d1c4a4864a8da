package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/spf13/cobra"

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

--follow goes on until Ctrl-C, and writes one line for each message.`,
		Example: `  lyra take images --wait 10s > 42.png
  lyra take events --follow --json`,
	}
	var wait time.Duration
	cmd.Flags().VarP(durationFlag(&wait, 0), "wait", "w", "wait this long for a message")
	follow := cmd.Flags().BoolP("follow", "f", false, "keep taking, a line for each message")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *follow && wait > 0 {
			return errors.New("--follow waits for ever, so leave out --wait")
		}
		return nil
	}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		surviveBrokenPipe()
		ctx = interruptible(ctx)
		format := a.formatter(*follow)
		w := worker.Worker{Client: a.client, Mailbox: args[0], Warn: warn, Handle: func(d *mailbox.Delivery) error {
			if err := writeDurably(os.Stdout, format(d)); err != nil {
				return fmt.Errorf("message %s was not acked: %w", d.ID, err)
			}
			return nil
		}}
		if *follow {
			return w.Run(ctx, 1)
		}
		took, err := w.One(ctx, wait)
		if !took && err == nil {
			return fmt.Errorf("%w in %q", errEmpty, args[0])
		} else if !took {
			return orInterrupted(ctx, err)
		}
		return err
	})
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
			line = []byte(harmless(string(line)))
		}
		return append(line, '\n')
	}
}

// writeDurably syncs a file, because after the ack it holds the only copy.
func writeDurably(f *os.File, data []byte) error {
	if _, err := f.Write(data); err != nil || sizeOf(f) < 0 {
		return err
	}
	return f.Sync()
}
