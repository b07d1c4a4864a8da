package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/lyra-mq/lyra/mailbox"
)

// handleSignals catches every signal that would end a Go program without a word.
// The first SIGINT or SIGTERM ends the context, and a second one the process,
// which is safe too. SIGHUP goes to the channel, where one that comes during the
// start waits.
func handleSignals(log *slog.Logger) (_ context.Context, reloads <-chan os.Signal) {
	signal.Ignore(syscall.SIGPIPE) // the agent outlives whatever reads its log
	hangUps, stops := make(chan os.Signal, 1), make(chan os.Signal, 2)
	signal.Notify(hangUps, syscall.SIGHUP)
	signal.Notify(stops, os.Interrupt, syscall.SIGTERM)
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() {
		first := <-stops
		go func() { // apart, since a log that nobody reads must not hold up the next signal
			log.Info("stopping", "signal", first.String())
			cancel(mailbox.ErrUnavailable.With("the agent is stopping"))
		}()
		second := <-stops
		signal.Stop(stops)
		exit(1, fmt.Errorf("a second signal (%v) cut the stop short; nothing that was confirmed is lost", second))
	}()
	return ctx, hangUps
}
