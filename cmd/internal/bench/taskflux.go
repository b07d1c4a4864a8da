package bench

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"net"
	"time"
)

// taskFluxConn is a TaskFlux client. After its first error, reads give zeros: packets
// have no length, so nothing after an error could be understood.
type taskFluxConn struct {
	acker
	conn   net.Conn
	in     *bufio.Reader
	name   string
	dotNet bool
	err    error
}

func connectTaskFlux(ctx context.Context, target Target, name string, _ int) (Conn, error) {
	conn, err := target.dial(ctx, target.TaskFluxPort)
	if err != nil {
		return nil, err
	}
	c := &taskFluxConn{conn: conn, in: bufio.NewReader(conn), name: name, dotNet: target.TaskFluxDotNet}
	login := []byte("AN")
	if target.HasLogin() {
		login = appendBuffer(appendBuffer([]byte("AP"), []byte(target.User)), []byte(target.Password))
	}
	const version1 = "B\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00"
	_ = c.exchange(ctx, login, func() { c.readHandshakeReply("a") })
	if err = c.exchange(ctx, []byte(version1), func() { c.readHandshakeReply("b") }); err != nil {
		c.Close()
	}
	return c, err
}

func appendBuffer(b, data []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(data))), data...)
}

func (c *taskFluxConn) command(marker byte) []byte {
	return append([]byte{'C', marker, byte(len(c.name))}, c.name...)
}

// Put sends its acknowledgement without waiting for the first Ok, as the protocol allows.
func (c *taskFluxConn) Put(ctx context.Context, body []byte) error {
	const key = 0
	packets := append(appendBuffer(binary.BigEndian.AppendUint64(c.command('E'), key), body), 'K')
	return c.exchange(ctx, packets, func() {
		c.expect("k")
		c.expect("k")
	})
}

func (c *taskFluxConn) Take(ctx context.Context, wait time.Duration) (m *Message, _ error) {
	packet := binary.BigEndian.AppendUint32(c.command('D'), uint32(min(wait.Milliseconds(), math.MaxUint32)))
	err := c.exchange(ctx, packet, func() {
		if c.expect("cd"); c.number(1) == 0 {
			return
		}
		if c.dotNet {
			c.number(8) // the record's ID
		}
		c.number(8) // its key
		m = &Message{c.buffer(), func(ctx context.Context) error {
			return c.exchange(ctx, []byte("K"), func() { c.expect("k") })
		}}
	})
	if err != nil {
		return nil, err
	}
	return m, nil
}

func (c *taskFluxConn) Close() { _ = c.conn.Close() }

func (c *taskFluxConn) exchange(ctx context.Context, request []byte, readReply func()) error {
	defer context.AfterFunc(ctx, c.Close)()
	if c.err == nil {
		_, c.err = c.conn.Write(request)
		readReply()
	}
	if c.err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return c.err
}

func (c *taskFluxConn) fail(format string, args ...any) {
	if c.err == nil {
		c.err = fmt.Errorf(format, args...)
	}
}

func (c *taskFluxConn) number(size int) (n uint64) {
	for ; size > 0 && c.err == nil; size-- {
		var b byte
		b, c.err = c.in.ReadByte()
		n = n<<8 | uint64(b)
	}
	return n
}

// buffer grows with what arrives, and so need not trust the length.
func (c *taskFluxConn) buffer() []byte {
	n := int64(c.number(4))
	data := bytes.NewBuffer(make([]byte, 0, min(n, 1<<20)+bytes.MinRead))
	if c.err == nil {
		_, c.err = io.CopyN(data, c.in, n)
	}
	return data.Bytes()
}

// expect reads the markers of a packet, and fails with the agent's reason if they are others.
func (c *taskFluxConn) expect(want string) {
	got := string(rune(c.number(1)))
	if got == "c" {
		got += string(rune(c.number(1)))
	}
	switch got {
	case want:
	case "e", "cx", "ce":
		code := c.number(4)
		c.fail("the agent answered error %d: %s", code, c.buffer())
	case "cp":
		c.fail("the agent answered policy violation %d", c.number(4))
	default:
		c.fail("got packet %q, want %q; check the port and the dialect", got, want)
	}
}

// readHandshakeReply reads the answer to a step of the handshake.
func (c *taskFluxConn) readHandshakeReply(marker string) {
	if c.expect(marker); c.number(1) == 0 {
		c.fail("the agent refused the connection: %s", c.buffer())
	}
}
