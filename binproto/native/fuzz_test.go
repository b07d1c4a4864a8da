package native_test

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"log/slog"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// alarms receives the agent's error log, where a recovered panic would go.
type alarms chan string

func (a alarms) Write(p []byte) (int, error) {
	select {
	case a <- string(p):
	default:
	}
	return len(p), nil
}

// FuzzStream sends any bytes on a stream. The agent must answer in well-formed
// frames, end the stream, and go on serving the connection.
func FuzzStream(f *testing.F) {
	for _, path := range transcripts(f) {
		var all []byte
		for _, line := range linesOf(f, path) {
			if line[1] == '>' {
				b, _ := (&player{t: f}).bytes(line[3:])
				f.Add(b)
				all = append(all, b...)
			}
		}
		f.Add(all)
	}
	logged := make(alarms, 1)
	limits := mailbox.DefaultLimits()
	limits.MessageBytes = 100_000
	a := nativetest.Start(f, routing.Config{Limits: limits, Log: slog.New(slog.NewTextHandler(logged, &slog.HandlerOptions{Level: slog.LevelError}))})
	conn := dialTCP(f, a)
	session := newPeer(f, conn).mux

	f.Fuzz(func(t *testing.T, data []byte) {
		p := &peer{t, session}
		_ = conn.SetDeadline(time.Now().Add(nativetest.Patience))
		s := p.open()
		go func() {
			_, _ = s.Write(data)
			_ = s.Close()
		}()
		var replies bytes.Buffer
		for ended, giveUp := false, time.Now().Add(nativetest.Patience); !ended; {
			_ = s.SetReadDeadline(time.Now().Add(20 * time.Millisecond))
			_, err := replies.ReadFrom(s)
			if ended = err == nil; time.Now().After(giveUp) {
				t.Fatalf("the stream does not end: %v", err)
			}
			p.must(10, nil) // which ends a long poll that has requests behind it
		}
		checkFrames(t, replies.Bytes())
		select {
		case line := <-logged:
			t.Fatal(line)
		default:
		}
	})
}

func checkFrames(t *testing.T, replies []byte) {
	in, decoder := bufio.NewReader(bytes.NewReader(replies)), wire.Decoder{Limits: mailbox.DefaultLimits()}
	for {
		h, err := wire.ReadHeader(in)
		switch {
		case errors.Is(err, io.EOF) && in.Buffered() == 0:
			return
		case err != nil:
		case h.Type == wire.VegaSuccess:
			continue
		case h.Type.IsVega():
			err = decoder.ReadValue(in, func(int64) error { return nil })
		default:
			err = decoder.ReadLength(in, int(h.Length))
		}
		if err == nil {
			err = decoder.Decode(new(wire.Fields), ^wire.Keys(0))
		}
		if err != nil {
			t.Fatalf("%v in %q", err, replies)
		}
	}
}
