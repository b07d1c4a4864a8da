package main

import (
	"context"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
)

func (a *app) backup() *cobra.Command {
	cmd := &cobra.Command{
		Use: "backup FILE", Short: "Save a consistent copy of a running agent's data",
		Long: `Save a consistent copy of the agent's data in a new FILE, for lyrad -restore.
FILE appears only once it is complete and synced. It needs an administrator.`,
		Args: arguments(1, 1),
	}
	return a.online(cmd, func(ctx context.Context, args []string) error {
		ctx = interruptible(ctx)
		saved := struct {
			File  string `json:"file"`
			Bytes int64  `json:"bytes"`
		}{File: args[0]}
		err := createFile(saved.File, func(w io.Writer) (err error) {
			saved.Bytes, err = a.download(ctx, w)
			return orInterrupted(ctx, err)
		})
		if err != nil {
			return err
		}
		return report(a, saved, fmt.Sprintf("saved %s in %s", humanize.IBytes(uint64(saved.Bytes)), saved.File))
	})
}

func (a *app) download(ctx context.Context, w io.Writer) (int64, error) {
	archive, size, err := a.client.Backup(ctx)
	if err != nil {
		return 0, err
	}
	defer func() { _ = archive.Close() }()
	counter, done := progress("saving", size)
	defer done()
	if n, err := io.CopyN(io.MultiWriter(w, counter), archive, size); err != nil {
		return 0, fmt.Errorf("the backup broke off after %d of %d bytes, and was not kept: %w", n, size, err)
	}
	return size, nil
}
