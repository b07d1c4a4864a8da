package main

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/lyra-mq/lyra/cmd/internal/textlines"
	"github.com/lyra-mq/lyra/routing/access"
)

func (a *app) keygen() *cobra.Command {
	cmd := &cobra.Command{
		Use: "keygen [FILE]", Short: "Make a cluster key",
		Long: "Print a new key for lyrad's -cluster-key-file, or write it to a new FILE that only you can read.",
		Args: arguments(0, 1),
	}
	return a.offline(cmd, func(_ context.Context, args []string) error {
		var secret [32]byte
		_, _ = rand.Read(secret[:]) // it never fails
		key := hex.EncodeToString(secret[:])
		if len(args) == 0 {
			return report(a, map[string]string{"key": key}, key)
		}
		err := createFile(args[0], func(w io.Writer) error {
			_, err := fmt.Fprintln(w, key)
			return err
		})
		if err != nil {
			return err
		}
		return report(a, map[string]string{"file": args[0]}, "wrote a cluster key to "+args[0])
	})
}

func (a *app) hashPassword() *cobra.Command {
	cmd := &cobra.Command{
		Use: "hash-password", Short: "Make a password_hash for the configuration file",
		Long: "Print a password_hash. The password is asked for on a terminal, and is otherwise\nthe one line on standard input.",
		Args: arguments(0, 0), ValidArgsFunction: cobra.NoFileCompletions,
	}
	return a.offline(cmd, func(ctx context.Context, _ []string) error {
		password, err := readPassword(ctx)
		if err != nil {
			return err
		}
		hash, err := access.HashPassword(password)
		if err != nil {
			return err
		}
		return report(a, map[string]string{"password_hash": hash}, hash)
	})
}

func readPassword(ctx context.Context) (password string, err error) {
	if isTerminal(os.Stdin) {
		return askTwice(interruptible(ctx))
	}
	const farTooLong = 4096
	for line, err := range textlines.Read(os.Stdin, textlines.Encoding{}, 1, farTooLong) {
		if err != nil || password != "" { // err would quote the password
			return "", errors.New("standard input must be one short line of text: the password")
		}
		password = string(line.Text)
	}
	return password, nil
}

func askTwice(ctx context.Context) (string, error) {
	password, err := ask(ctx, "Password: ")
	if err != nil {
		return "", err
	}
	again, err := ask(ctx, "Again: ")
	if err == nil && again != password {
		err = errors.New("the two passwords differ")
	}
	return password, err
}

// ask reads a password without echo. It turns the terminal's echo back on even after Ctrl-C.
func ask(ctx context.Context, prompt string) (string, error) {
	fd := int(os.Stdin.Fd())
	before, err := term.GetState(fd)
	if err != nil {
		return "", err
	}
	fmt.Fprint(os.Stderr, prompt)
	defer fmt.Fprintln(os.Stderr)
	var answer []byte
	answered := make(chan error, 1)
	go func() {
		var err error
		answer, err = term.ReadPassword(fd)
		answered <- err
	}()
	select {
	case err := <-answered:
		return string(answer), err
	case <-ctx.Done():
		_ = term.Restore(fd, before)
		return "", errInterrupted
	}
}
