package native_test

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/yamux"
	"github.com/vmihailenco/msgpack/v5"
	"go.uber.org/goleak"

	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func startWith(t testing.TB, change func(*mailbox.Limits)) *nativetest.Agent {
	limits := mailbox.DefaultLimits()
	change(&limits)
	return nativetest.Start(t, routing.Config{Limits: limits})
}

// peer is a client made of plain yamux and MessagePack, and none of the agent's code.
type peer struct {
	t   testing.TB
	mux *yamux.Session
}

func dialTCP(t testing.TB, a *nativetest.Agent) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", a.Address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(nativetest.Patience))
	return conn
}

func dial(t testing.TB, a *nativetest.Agent) *peer { return newPeer(t, dialTCP(t, a)) }

func newPeer(t testing.TB, conn net.Conn) *peer {
	t.Helper()
	config := yamux.DefaultConfig()
	config.LogOutput, config.ConnectionWriteTimeout = io.Discard, nativetest.Patience
	session, err := yamux.Client(conn, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = session.Close() })
	return &peer{t, session}
}

type stream struct {
	*yamux.Stream
	t  testing.TB
	in *bufio.Reader
}

func (p *peer) open() *stream {
	p.t.Helper()
	s, err := p.mux.OpenStream()
	if err != nil {
		p.t.Fatal(err)
	}
	return &stream{s, p.t, bufio.NewReader(s)}
}

// do is a request as Vega's client makes it, on a stream of its own.
func (p *peer) do(typ byte, fields object) reply {
	p.t.Helper()
	s := p.open()
	defer func() { _ = s.Close() }()
	s.send(typ, 0, fields)
	return s.reply()
}

func (p *peer) must(typ byte, fields object) reply {
	p.t.Helper()
	r := p.do(typ, fields)
	if r.Error != "" {
		p.t.Fatalf("request %d: %s", typ, r.Error)
	}
	return r
}

func (p *peer) push(body string) {
	p.t.Helper()
	p.must(9, object{"Name": "jobs", "Message": object{"body": body}})
}

type object = map[string]any

func frame(typ byte, id uint32, fields object) []byte {
	var body []byte
	if fields != nil {
		body, _ = msgpack.Marshal(fields)
	}
	b := []byte{typ}
	if typ >= 32 {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, id), uint32(len(body)))
	}
	return append(b, body...)
}

func (s *stream) write(b []byte) {
	s.t.Helper()
	if _, err := s.Write(b); err != nil {
		s.t.Fatal(err)
	}
}

func (s *stream) send(typ byte, id uint32, fields object) {
	s.t.Helper()
	s.write(frame(typ, id, fields))
}

type message struct {
	ID         string             `msgpack:"message_id"`
	Body       []byte             `msgpack:"body"`
	Deliveries int                `msgpack:"deliveries"`
	Group      string             `msgpack:"group"`
	Receipt    string             `msgpack:"receipt"`
	Headers    msgpack.RawMessage `msgpack:"headers"`
	Timestamp  msgpack.RawMessage `msgpack:"timestamp"`
}

type reply struct {
	typ             byte
	id              uint32
	Code, Error     string
	Message         *message
	Messages        []message
	MessageIDs      []string `msgpack:"MessageIds"`
	InFlight        int
	Features, Codes []string
	Copies          *int
}

func (s *stream) read(n int) []byte {
	s.t.Helper()
	b := make([]byte, n)
	if n, err := io.ReadFull(s.in, b); err != nil {
		s.t.Fatalf("after %q: %v", b[:n], err)
	}
	return b
}

func (s *stream) reply() (r reply) {
	s.t.Helper()
	var body io.Reader = s.in
	if r.typ = s.read(1)[0]; r.typ == 1 {
		return r
	} else if r.typ >= 32 {
		r.id = binary.BigEndian.Uint32(s.read(4))
		length := binary.BigEndian.Uint32(s.read(4))
		if length == 0 {
			return r
		}
		body = bytes.NewReader(s.read(int(length)))
	}
	if err := msgpack.NewDecoder(body).Decode(&r); err != nil {
		s.t.Fatalf("reply of type %d: %v", r.typ, err)
	}
	return r
}

func (s *stream) wantEnd() {
	s.t.Helper()
	if rest, err := io.ReadAll(s.in); err != nil || len(rest) > 0 {
		s.t.Fatalf("got %q, %v; want the end of the stream", rest, err)
	}
}

func wantError(t testing.TB, r reply, part string) {
	t.Helper()
	if r.typ != 2 && r.typ != 65 || !strings.Contains(r.Error, part) {
		t.Fatalf("got %+v, want an error with %q", r, part)
	}
}
