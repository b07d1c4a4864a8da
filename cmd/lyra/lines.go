package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/textlines"
	"github.com/lyra-mq/lyra/mailbox"
)

const (
	batchLines = 1000
	batchBytes = 1 << 20
	// linger is how long a batch waits to fill, so that tail -f gets through.
	linger = 20 * time.Millisecond
)

// lineCounts is how far put --lines has come.
type lineCounts struct {
	Put    int `json:"put"`
	Queued int `json:"queued"`
	// Uncertain is the lines of a batch that got no answer.
	Uncertain int `json:"uncertain"`
	// NextLine is where to go on after a failure.
	NextLine int `json:"next_line,omitempty"`
}

// lineLoader sends one batch at a time, so that the lines which went in are
// always the first ones, in order.
type lineLoader struct {
	*putter
	lineCounts
	// batchLimit shrinks when the agent refuses a batch.
	batchLimit int
	// blank counts the lines that went in though they look empty, and firstBlank is the number of one.
	blank, firstBlank int
}

func (p *putter) putLines(ctx context.Context, files []string) (err error) {
	input := os.Stdin
	if len(files) > 0 && files[0] != "-" {
		if input, err = os.Open(files[0]); err != nil {
			return fmt.Errorf("with --lines, the argument is a file: %w", err)
		}
		defer func() { _ = input.Close() }()
	}
	counter, done := io.Discard, func() {}
	if isTerminal(input) {
		warn("type a message on each line, and end with Ctrl-D")
	} else {
		counter, done = progress("putting", sizeOf(input))
	}
	l := &lineLoader{putter: p, batchLimit: batchLines, lineCounts: lineCounts{NextLine: max(p.fromLine, 1)}}
	if p.request.IdempotencyKey != "" {
		l.batchLimit = 1 // Where a batch ends depends on timing, so only a single line has the same key in every run.
	}
	err = l.load(interruptible(ctx), io.TeeReader(input, counter))
	done()
	return l.reportOutcome(err)
}

func sizeOf(f *os.File) int64 {
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		return info.Size()
	}
	return -1
}

func (l *lineLoader) load(ctx context.Context, input io.Reader) error {
	// The buffer is small because lines can be large.
	lines := make(chan textlines.Line, 8)
	var readErr error
	go func() {
		defer close(lines)
		for line, err := range textlines.Read(input, l.encoding, l.fromLine, maxBodyBytes) {
			if readErr = err; err == nil {
				lines <- line
			}
		}
	}()
	for {
		batch, more := nextBatch(ctx, lines)
		if err := l.sendBatch(ctx, batch); err != nil {
			return err
		}
		if !more {
			return readErr
		}
		if ctx.Err() != nil {
			return errInterrupted
		}
	}
}

// nextBatch returns the next batch, and false once lines is closed.
func nextBatch(ctx context.Context, lines <-chan textlines.Line) (batch []textlines.Line, more bool) {
	var lingered <-chan time.Time
	for size := 0; len(batch) < batchLines && size < batchBytes; {
		select {
		case line, ok := <-lines:
			if !ok {
				return batch, false
			}
			if batch, size = append(batch, line), size+len(line.Text); lingered == nil {
				lingered = time.After(linger)
			}
		case <-lingered:
			return batch, true
		case <-ctx.Done():
			return batch, true
		}
	}
	return batch, true
}

// sendBatch puts a batch of lines. It halves a batch that is refused, until it
// fits the agent's limits or is the one line at fault.
func (l *lineLoader) sendBatch(ctx context.Context, batch []textlines.Line) error {
	for len(batch) > 0 {
		if ctx.Err() != nil {
			return errInterrupted
		}
		part := batch[:min(len(batch), l.batchLimit)]
		bodies := make([][]byte, len(part))
		for i, line := range part {
			bodies[i] = line.Text
		}
		// Ctrl-C waits for the answer, or the count would be in doubt.
		stored, err := l.send(context.WithoutCancel(ctx), l.keyOf(part[0]), bodies...)
		switch {
		case err == nil:
			l.count(part, stored.Queued)
			batch = batch[len(part):]
		case agentapi.Uncertain(err), l.request.Mailbox == agentapi.Publish && dependsOnBatch(err): // Other subscribers may have their copies.
			l.Uncertain = len(part)
			return err
		case !dependsOnBatch(err):
			return err
		case len(part) == 1:
			return fmt.Errorf("line %d: %w", part[0].Number, err)
		default:
			l.batchLimit = len(part) / 2
		}
	}
	return nil
}

// keyOf returns the idempotency key of a line, or "" if the user gave none.
func (l *lineLoader) keyOf(line textlines.Line) string {
	if l.request.IdempotencyKey == "" {
		return ""
	}
	return fmt.Sprintf("%s:%d", l.request.IdempotencyKey, line.Number)
}

func (l *lineLoader) count(stored []textlines.Line, queued bool) {
	l.Put, l.NextLine = l.Put+len(stored), stored[len(stored)-1].Number+1
	if queued {
		l.Queued += len(stored)
	}
	for _, line := range stored {
		if len(bytes.TrimSpace(line.Text)) == 0 {
			l.blank, l.firstBlank = l.blank+1, cmp.Or(l.firstBlank, line.Number)
		}
	}
}

// dependsOnBatch reports whether a smaller batch might be accepted.
func dependsOnBatch(err error) bool {
	return errors.Is(err, mailbox.ErrTooLarge) || errors.Is(err, mailbox.ErrFull) || errors.Is(err, mailbox.ErrDuplicate)
}

func (l *lineLoader) reportOutcome(err error) error {
	if l.blank > 0 {
		warn(fmt.Sprintf("%s of only white space went in, beginning with line %d", counted(l.blank, "line"), l.firstBlank))
	}
	if l.Queued > 0 {
		warn(fmt.Sprintf(queuedNote, counted(l.Queued, "line")))
	}
	if err == nil {
		l.NextLine = 0
		return report(l.app, l.lineCounts, "put "+counted(l.Put, "line"))
	}
	if l.json {
		_ = printJSON(l.lineCounts) // The error of the put matters more.
	}
	outcome := counted(l.Put, "line") + " went in"
	if l.Uncertain > 0 {
		outcome += fmt.Sprintf(", and the next %d may have", l.Uncertain)
	}
	if l.Put > 0 {
		outcome += fmt.Sprintf(" (go on with --from-line %d)", l.NextLine)
	}
	return fmt.Errorf("%s: %w", outcome, err)
}
