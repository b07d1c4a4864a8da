package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

func (a *agent) serveBackup(w http.ResponseWriter, r *http.Request) {
	a.backups.Add(1)
	defer a.backups.Done()
	backup, err := a.store.Backup()
	if err != nil {
		status := http.StatusInternalServerError
		if errors.Is(err, mailbox.ErrInUse) {
			status = http.StatusConflict
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		_ = json.NewEncoder(w).Encode(map[string]string{"error": err.Error()})
		return
	}
	w.Header().Set("Content-Type", "application/x-tar")
	w.Header().Set("Content-Disposition", `attachment; filename="lyra-backup.tar"`)
	w.Header().Set("Content-Length", strconv.FormatInt(backup.Size(), 10))
	// The last bytes wait for Close: a client that has all may ask for another at once.
	out := bufio.NewWriterSize(steadyWriter{w, a.config.Limits.RequestTimeout}, 64<<10)
	if err = errors.Join(backup.Write(out), backup.Close()); err == nil {
		err = out.Flush()
	}
	if err != nil {
		a.log.Warn("a backup failed", "client", r.RemoteAddr, "error", err)
	} else {
		a.log.Info("backup sent", "client", r.RemoteAddr, "bytes", backup.Size())
	}
}

// steadyWriter allows any time for a reply, as long as the client keeps reading.
type steadyWriter struct {
	http.ResponseWriter
	timeout time.Duration
}

func (w steadyWriter) Write(p []byte) (int, error) {
	if err := http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.timeout)); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(p)
}

func restore(file, dir string) error {
	f, err := os.Open(file)
	if err != nil {
		return fmt.Errorf("-restore: %w", err)
	}
	defer func() { _ = f.Close() }()
	if err := store.Restore(bufio.NewReader(f), store.Options{Dir: dir, Failed: func(err error) { exit(1, err) }}); err != nil {
		return fmt.Errorf("cannot restore %s: %w", file, err)
	}
	fmt.Printf("restored %s to %s; now start lyrad without -restore\n", file, dir)
	return nil
}

func check(dir string) error {
	report, err := store.Check(store.Options{Dir: dir})
	if err != nil {
		return err
	}
	for _, line := range report.Damage {
		fmt.Println(oneLine(line))
	}
	if len(report.Damage) > 0 {
		return fmt.Errorf("data directory %s is %w", dir, store.ErrDamaged)
	}
	fmt.Printf("%s is ok: %d mailboxes (the system's included), %d messages\n", dir, report.Mailboxes, report.Messages)
	return nil
}

// salvage copies what can be read from a damaged data directory into an empty one, and prints what is lost.
func salvage(from, to string) error {
	result, err := store.Salvage(from, store.Options{Dir: to, Failed: func(err error) { exit(1, err) }})
	if err != nil {
		return fmt.Errorf("cannot salvage: %w", err)
	}
	for _, line := range result.Damage {
		fmt.Println("damage:", oneLine(line))
	}
	for _, line := range result.Losses {
		fmt.Println(line)
	}
	if len(result.Damage) == 0 {
		fmt.Println("found no damage, and nothing is lost")
	}
	fmt.Printf("salvaged %d mailboxes (the system's included) and %d messages from %s to %s; now start lyrad without -salvage\n",
		result.Mailboxes, result.Messages, from, to)
	return nil
}
