package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
)

var (
	errInterrupted = errors.New("interrupted")
	stopSignals    = []os.Signal{os.Interrupt, syscall.SIGTERM}
)

// interruptible returns a context that Ctrl-C or SIGTERM ends. A second signal ends the process.
func interruptible(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, stopSignals...)
	go func() {
		<-signals
		signal.Stop(signals)
		cancel()
	}()
	return ctx
}

// orInterrupted names the real cause of an error that the end of ctx brought about.
func orInterrupted(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return errInterrupted
	}
	return err
}

// catchSIGPIPE makes a write to a closed standard output an error, where it
// would end the process. Ignoring the signal would pass on to child processes.
func catchSIGPIPE() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }
