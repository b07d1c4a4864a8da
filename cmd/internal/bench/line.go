package bench

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"time"
)

// consumerID names a connection's one consumer, and the request that starts it.
const consumerID = "c"

// lineConn publishes to an event that has the mailbox's name. The protocol has
// no other put, and confirms a publish that reaches nobody, so connecting binds
// the event. That also creates the mailbox on this agent.
type lineConn struct {
	acker
	conn net.Conn
	name string
	// prefix keeps request IDs, which become message IDs, apart from other connections'.
	prefix string

	// The consumer starts with the first Take, so that a producer is sent nothing.
	consuming  sync.Once
	consumeErr error
	messages   chan *Message

	mu      sync.Mutex
	sent    uint64
	waiting map[string]chan error
	unsent  []byte
	wake    chan struct{}

	life context.Context
	end  context.CancelCauseFunc
}

func connectLine(ctx context.Context, target Target, name string, window int) (Conn, error) {
	conn, err := target.dial(ctx, target.LinePort)
	if err != nil {
		return nil, err
	}
	c := &lineConn{
		conn: conn, name: name, prefix: rand.Text()[:10], messages: make(chan *Message, max(window, 1)),
		waiting: map[string]chan error{}, wake: make(chan struct{}, 1),
	}
	c.life, c.end = context.WithCancelCause(context.Background())
	go func() { c.end(c.read()) }()
	go func() { c.end(c.write()) }()
	if target.HasLogin() {
		err = c.call(ctx, "", "auth", target.User, []byte(target.Password))
	}
	if err == nil {
		err = c.call(ctx, "", "rebind", name, []byte("--add "+name))
	}
	if err != nil {
		c.Close()
	}
	return c, err
}

// call sends "{id} {action} --confirm {word} {rest}" and waits for the answer. An empty id means a new one.
func (c *lineConn) call(ctx context.Context, id, action, word string, rest []byte) error {
	if bytes.ContainsAny(rest, "\r\n") {
		return fmt.Errorf("%s: the line protocol cannot carry a line break", action)
	}
	answer := make(chan error, 1)
	c.mu.Lock()
	if c.sent++; id == "" {
		id = c.prefix + strconv.FormatUint(c.sent, 36)
	}
	c.waiting[id] = answer
	c.unsent = fmt.Appendf(c.unsent, "%s %s --confirm %s %s\n", id, action, word, rest)
	c.mu.Unlock()
	select {
	case c.wake <- struct{}{}:
	default:
	}
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-c.life.Done():
	}
	select {
	case err := <-answer: // The agent answered just before it closed the connection.
		return err
	default:
		return context.Cause(c.life)
	}
}

// write sends the queued requests. Those that queue up during one write share the next.
func (c *lineConn) write() error {
	for batch := []byte(nil); ; {
		select {
		case <-c.wake:
		case <-c.life.Done():
			return nil
		}
		c.mu.Lock()
		batch, c.unsent = c.unsent, batch[:0]
		c.mu.Unlock()
		if _, err := c.conn.Write(batch); err != nil {
			return err
		}
	}
}

func (c *lineConn) read() error {
	for in := bufio.NewReaderSize(c.conn, 64<<10); ; {
		line, err := in.ReadBytes('\n')
		if err != nil {
			return fmt.Errorf("the connection ended: %w", err)
		}
		if err := c.receive(line[:len(line)-1]); err != nil {
			return err
		}
	}
}

func cutWord(line []byte) (word string, rest []byte) {
	first, rest, _ := bytes.Cut(line, []byte(" "))
	return string(first), rest
}

func (c *lineConn) receive(line []byte) error {
	id, rest := cutWord(line)
	status, rest := cutWord(rest)
	if id == consumerID && status == "ok" && len(rest) > 0 {
		return c.deliver(rest)
	}
	c.mu.Lock()
	answer := c.waiting[id]
	delete(c.waiting, id)
	c.mu.Unlock()
	switch {
	case answer == nil:
		return fmt.Errorf("unexpected line %.100q", line)
	case status == "ok":
		answer <- nil
	default:
		answer <- fmt.Errorf("the agent answered %s %.100s", status, rest)
	}
	return nil
}

// deliver reads "{id} event={event}[,...] {data}", and passes over a notice.
func (c *lineConn) deliver(text []byte) (err error) {
	id, text := cutWord(text)
	if id == "--update" {
		return nil
	}
	attributes, body, _ := bytes.Cut(text, []byte(" "))
	if bytes.HasSuffix(attributes, []byte(",encoding=base64")) {
		if body, err = base64.StdEncoding.AppendDecode(nil, body); err != nil {
			return err
		}
	}
	select {
	case c.messages <- &Message{body, func(ctx context.Context) error { return c.call(ctx, "", "ack", consumerID, []byte(id)) }}:
		return nil
	default:
		return errors.New("the agent sent more messages than --prefetch allows")
	}
}

func (c *lineConn) Put(ctx context.Context, body []byte) error {
	return c.call(ctx, "", "publish", c.name, body)
}

func (c *lineConn) Take(ctx context.Context, wait time.Duration) (*Message, error) {
	c.consuming.Do(func() {
		c.consumeErr = c.call(ctx, consumerID, "consume", c.name, fmt.Appendf(nil, "--manual-ack --prefetch=%d", cap(c.messages)))
	})
	if c.consumeErr != nil {
		return nil, c.consumeErr
	}
	select {
	case m := <-c.messages:
		return m, nil
	default:
	}
	select {
	case m := <-c.messages:
		return m, nil
	case <-time.After(wait):
		return nil, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-c.life.Done():
		return nil, context.Cause(c.life)
	}
}

func (c *lineConn) Close() {
	c.end(net.ErrClosed)
	_ = c.conn.Close()
}
