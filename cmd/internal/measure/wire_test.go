package measure

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestMain(m *testing.M) { agenttest.Main(m) }

const bodyBytes = 256

// noise is what bodies are cut from: letters and digits in no pattern, which compress little.
var noise = sync.OnceValue(func() (text []byte) {
	for len(text) < 32<<20 {
		text = append(text, rand.Text()...)
	}
	return text
})

// wire is a raw connection. Every broker is driven through one, so that the
// client costs about the same for each. After an error its reads give nothing, or zeros.
type wire struct {
	net.Conn
	number int
	in     *bufio.Reader
	out    []byte
	sent   int    // bodies
	block  []byte // what read returned last
	err    error
}

var wires atomic.Int64

func dial(b *testing.B, port int) *wire {
	conn, err := net.Dial("tcp", agenttest.Address(port))
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = conn.Close() })
	return &wire{Conn: conn, number: int(wires.Add(1)), in: bufio.NewReaderSize(conn, 64<<10)}
}

func (w *wire) body() []byte {
	w.sent++
	at := (w.number*1_000_003 + w.sent*bodyBytes) % (len(noise()) - bodyBytes)
	return noise()[at : at+bodyBytes]
}

func (w *wire) printf(format string, args ...any) { w.out = fmt.Appendf(w.out, format, args...) }

// flushBeforeWait sends what has been printed, if a read would otherwise have to wait.
func (w *wire) flushBeforeWait() {
	if len(w.out) > 0 && w.in.Buffered() == 0 && w.err == nil {
		_, w.err = w.Write(w.out)
		w.out = w.out[:0]
	}
}

// read returns the next n bytes, which are valid until the next read.
func (w *wire) read(n int) []byte {
	w.flushBeforeWait()
	w.block = slices.Grow(w.block[:0], n)[:n]
	if w.err == nil {
		_, w.err = io.ReadFull(w.in, w.block)
	}
	if w.err != nil {
		clear(w.block)
	}
	return w.block
}

// line returns the next line without its end.
func (w *wire) line() []byte {
	w.flushBeforeWait()
	if w.err != nil {
		return nil
	}
	var line []byte
	line, w.err = w.in.ReadSlice('\n')
	return bytes.TrimRight(line, "\r\n")
}

// expect reads a line that must hold a text, and returns what follows that.
func (w *wire) expect(text string) []byte {
	line := w.line()
	_, rest, found := bytes.Cut(line, []byte(text))
	if !found && w.err == nil {
		w.err = fmt.Errorf("got %q, want %q", line, text)
	}
	return rest
}

func (w *wire) expectEach(n int, text string) {
	for range n {
		w.expect(text)
	}
}

func atoi(text []byte) int {
	n, _ := strconv.Atoi(string(text))
	return n
}

func (w *wire) check(b *testing.B) {
	if w.err != nil && !errors.Is(w.err, net.ErrClosed) {
		b.Error(w.err)
	}
}
