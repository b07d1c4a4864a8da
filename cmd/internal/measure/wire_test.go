package measure

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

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
// client costs about the same for each. After an error all its reads are empty.
type wire struct {
	net.Conn
	number int
	in     *bufio.Reader
	out    []byte
	sent   int // bodies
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

// line sends what has been printed if it would otherwise have to wait, and reads a line.
func (w *wire) line() []byte {
	if len(w.out) > 0 && w.in.Buffered() == 0 && w.err == nil {
		_, w.err = w.Write(w.out)
		w.out = w.out[:0]
	}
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

// load is so many producers, each with so many puts in flight, and as many consumers.
type load struct {
	name            string
	clients, window int
}

var (
	one       = load{"one", 1, 1}
	many      = load{"many", 32, 1}
	pipelined = load{"pipelined", 4, 256}
)

// run gives each step a goroutine for each client, and returns how many things
// a second the steps reported done. It stops after a time or at a count.
func (l load) run(b *testing.B, port int, d driver, limit time.Duration, count int, steps ...func(*wire, int) int) float64 {
	noise()
	var connections []*wire
	for range l.clients * len(steps) {
		connections = append(connections, d.connect(b, port))
	}
	var done atomic.Int64
	var clients sync.WaitGroup
	enough, start := make(chan struct{}), time.Now()
	finish := sync.OnceFunc(func() { close(enough) })
	for i, w := range connections {
		clients.Go(func() {
			defer finish()
			for w.err == nil && done.Load() < int64(count) {
				if n := steps[i%len(steps)](w, l.window); w.err == nil {
					done.Add(int64(n))
				}
			}
			w.check(b)
		})
	}
	select {
	case <-enough:
	case <-time.After(limit):
	}
	rate := float64(done.Load()) / time.Since(start).Seconds()
	for _, w := range connections {
		_ = w.Close()
	}
	clients.Wait()
	return rate
}

const endless = 1 << 40

// cycles is the rate of confirmed put, leased take and confirmed ack.
func (l load) cycles(b *testing.B, port int, d driver, limit time.Duration, count int) float64 {
	return l.run(b, port, d, limit, count, func(w *wire, n int) int { d.put(w, n); return 0 }, d.work)
}

// puts is the rate of confirmed puts alone.
func (l load) puts(b *testing.B, port int, d driver, limit time.Duration, count int) float64 {
	return l.run(b, port, d, limit, count, func(w *wire, n int) int { d.put(w, n); return n })
}
