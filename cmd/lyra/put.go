package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/textlines"
	"github.com/lyra-mq/lyra/mailbox"
)

// maxBodyBytes is the most that any agent can be told to accept.
const maxBodyBytes = 256 << 20

// putter puts bodies with the fields that the flags give.
type putter struct {
	*app
	request  agentapi.Put
	template mailbox.Message
	encoding textlines.Encoding
	fromLine int
}

func (a *app) put() *cobra.Command {
	cmd := &cobra.Command{
		Use: "put NAME [BODY | --lines [FILE]]", Short: "Put a message, or one for each line", SuggestFor: []string{"send", "push"},
		Long: `Put a message, and print its ID once it is on disk. Without BODY, standard input
is the body, byte for byte.

With --lines, each line of FILE or standard input that is not empty becomes a
message, in UTF-8 and without its line ending.`,
		Example: `  lyra put jobs 'resize 42.png'
  lyra put images --content-type image/png < 42.png
  lyra put jobs --lines jobs.txt`,
		Args: arguments(1, 2),
	}
	p := a.putterFor(cmd)
	f := cmd.Flags()
	lines := f.Bool("lines", false, "put each line that is not empty")
	f.Var(parsedFlag(&p.encoding, "name", textlines.ParseEncoding), "encoding", "with --lines: the encoding, unless a byte-order mark gives it, or raw (default utf-8)")
	f.Var(numberFlag(&p.fromLine, 1, math.MaxInt), "from-line", "with --lines: begin at this line")
	f.StringVar(&p.template.CorrelationID, "correlation-id", "", "the `ID` that a reply should carry")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if !*lines && (f.Changed("encoding") || f.Changed("from-line")) {
			return errors.New("--encoding and --from-line need --lines")
		}
		if *lines && len(p.request.IdempotencyKey) > maxLinesKeyBytes {
			return fmt.Errorf("with --lines, --idempotency-key takes at most %d bytes, since each line's number is added", maxLinesKeyBytes)
		}
		return nil
	}
	return a.onMailbox(cmd, func(ctx context.Context, args []string) error {
		if p.request.Mailbox = args[0]; *lines {
			return p.putLines(ctx, args[1:])
		}
		body, err := readBody(args[1:])
		if err != nil {
			return err
		}
		return p.putOne(ctx, body)
	})
}

// putterFor adds the flags that put and publish share, and returns the putter that they fill.
func (a *app) putterFor(cmd *cobra.Command) *putter {
	p := &putter{app: a}
	f := cmd.Flags()
	f.Var(flagValue{kind: "duration", set: p.setDelay}, "delay", "hold the message back for this long")
	f.Var(parsedFlag(&p.request.Key, "number", parseWhole), "key", "order in the mailbox: lowest first (default 0)")
	f.Var(parsedFlag(&p.request.Group, "name", parseGroup), "group", "deliver this group's messages in order, one at a time")
	f.Var(parsedFlag(&p.request.IdempotencyKey, "key", parseIdempotencyKey), "idempotency-key", "store nothing if a recent put had this key")
	f.VarP(flagValue{kind: "NAME=VALUE", set: p.addHeader}, "header", "H", "add a header; may be repeated")
	f.StringVar(&p.template.ContentType, "content-type", "", "the body's media `type`")
	f.StringVar(&p.template.Type, "type", "", "the message's `type`")
	f.StringVar(&p.template.ReplyTo, "reply-to", "", "the `mailbox` for a reply")
	return p
}

func parseGroup(text string) (string, error) { return text, mailbox.CheckWord("group", text) }

const (
	maxIdempotencyKeyBytes = 255
	// maxLinesKeyBytes leaves space for a colon and a line's number.
	maxLinesKeyBytes = maxIdempotencyKeyBytes - 20
)

// parseIdempotencyKey refuses what an HTTP header would not carry unchanged. An
// empty key, as from an unset variable, must not pass for none.
func parseIdempotencyKey(text string) (string, error) {
	if text == "" || len(text) > maxIdempotencyKeyBytes || strings.Trim(text, " ") != text || strings.ContainsFunc(text, unicode.IsControl) {
		return "", fmt.Errorf("want 1 to %d bytes, without control characters or spaces at the ends", maxIdempotencyKeyBytes)
	}
	return text, nil
}

func (p *putter) setDelay(text string) error {
	delay, err := parseDuration(text)
	p.request.Delay = &delay
	return err
}

func (p *putter) addHeader(text string) error {
	name, value, ok := strings.Cut(text, "=")
	if !ok || name == "" {
		return errors.New("want NAME=VALUE")
	}
	p.template.Headers = append(p.template.Headers, mailbox.Header{Name: name, Value: value})
	return nil
}

func readBody(args []string) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	if isTerminal(os.Stdin) {
		warn("type the body, and end it with Ctrl-D")
	}
	body, err := io.ReadAll(io.LimitReader(os.Stdin, maxBodyBytes+1))
	if len(body) > maxBodyBytes {
		return nil, fmt.Errorf("standard input is over %d bytes, which no agent accepts as one message", maxBodyBytes)
	}
	return body, err
}

func (p *putter) send(ctx context.Context, idempotencyKey string, bodies ...[]byte) (agentapi.Stored, error) {
	request := p.request
	request.IdempotencyKey = idempotencyKey
	for _, body := range bodies {
		m := p.template
		m.Body = body
		request.Messages = append(request.Messages, &m)
	}
	return p.client.Put(ctx, request)
}

const queuedNote = "the mailbox's agent did not answer; this agent has %s on disk, to deliver when it does"

// sendOne sends one message, and tells the user if its arrival is in doubt or put off.
func (p *putter) sendOne(ctx context.Context, body []byte) (agentapi.Stored, error) {
	stored, err := p.send(ctx, p.request.IdempotencyKey, body)
	switch {
	case agentapi.Uncertain(err) && p.request.IdempotencyKey != "":
		err = fmt.Errorf("the message may or may not have gone in, and it is safe to try again with the same key: %w", err)
	case agentapi.Uncertain(err):
		err = fmt.Errorf("the message may or may not have gone in: %w", err)
	case stored.Queued:
		warn(fmt.Sprintf(queuedNote, "the message"))
	}
	return stored, err
}

func (p *putter) putOne(ctx context.Context, body []byte) error {
	stored, err := p.sendOne(ctx, body)
	if err != nil {
		return err
	}
	var id string
	if len(stored.IDs) > 0 {
		id = stored.IDs[0]
	}
	if id == "" && !p.json {
		return nil
	}
	return report(p.app, struct {
		ID     string `json:"message_id,omitempty"`
		Queued bool   `json:"queued"`
	}{id, stored.Queued}, id)
}
