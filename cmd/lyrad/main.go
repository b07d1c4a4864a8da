// Command lyrad is the Lyra agent.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/lyra-mq/lyra/cmd/internal/config"
	"github.com/lyra-mq/lyra/cmd/internal/version"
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
	case cfg.Health:
		err = askHealth(cfg)
	case cfg.Check:
		err = check(cfg.DataDir)
	case cfg.Restore != "":
		err = restore(cfg.Restore, cfg.DataDir)
	case cfg.Salvage != "":
		err = salvage(cfg.Salvage, cfg.DataDir)
	default:
		paceCollector()
		spareProcessors()
		err = runAgent(cfg, newLog(cfg))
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

func newLog(cfg *config.Config) *slog.Logger {
	opts := &slog.HandlerOptions{Level: cfg.LogLevel}
	if cfg.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, opts))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, opts))
}
