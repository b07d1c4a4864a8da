// Command lyrad is the Lyra agent.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/lyra-mq/lyra/cmd/internal/config"
	"github.com/lyra-mq/lyra/cmd/internal/version"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

func main() {
	cfg, err := config.Load(os.Args[1:], os.Getenv, os.Stdout)
	if errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		exit(2, err)
	}
	switch {
	case cfg.Version:
		fmt.Println("lyrad", version.String())
	case cfg.Check:
		err = check(cfg.DataDir)
	case cfg.Restore != "":
		err = restore(cfg.Restore, cfg.DataDir)
	default:
		paceCollector()
		spareProcessors()
		err = runAgent(untilSignal(), cfg, newLog(cfg))
	}
	if err != nil {
		exit(1, err)
	}
}

// exit says why in one line.
func exit(status int, err error) {
	line := oneLine(err.Error())
	if errors.Is(err, store.ErrDamaged) {
		line += "; see \"A damaged data directory\" in docs/operations.md"
	}
	fmt.Fprintln(os.Stderr, "lyrad:", line)
	os.Exit(status)
}

func oneLine(text string) string { return strings.ReplaceAll(text, "\n", "; ") }

// untilSignal returns a context that the first SIGINT or SIGTERM ends. A second
// one kills the process, which is safe too.
func untilSignal() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		signal.Stop(signals)
		cancel(mailbox.ErrUnavailable.With("the agent is stopping"))
	}()
	return ctx
}

func newLog(cfg *config.Config) *slog.Logger {
	opts := &slog.HandlerOptions{Level: cfg.LogLevel}
	if cfg.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, opts))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, opts))
}
