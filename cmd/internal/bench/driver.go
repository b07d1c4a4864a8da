// Package bench drives an agent through each of its seven protocols behind one
// interface, and measures the durable cycle of put, take and ack.
package bench

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
)

// Target is an agent. A port of 0 is off.
type Target struct {
	agentapi.Endpoint
	NativePort, LinePort, TaskFluxPort int
	// TaskFluxDotNet is true of an agent with -taskflux-dialect dotnet.
	TaskFluxDotNet bool
}

// Conn is one client of one mailbox. It never repeats a request by itself, so
// each confirmation stands for one message. After an error the request may or
// may not have taken effect, and the Conn is good only for Close.
type Conn interface {
	// Put returns nil once the agent has confirmed the message. The line
	// protocol cannot carry a body with a line break, nor SQS one that is not text.
	Put(ctx context.Context, body []byte) error
	// Take leases a message, or returns nil if none came within the wait. Unless
	// the protocol pipelines, the next call after a message must be Ack or Close.
	Take(ctx context.Context, wait time.Duration) (*Message, error)
	// Ack returns nil once the agent has confirmed it. Each Message is acked at most once.
	// SQS also confirms an ack that does nothing, because another consumer has the message by now.
	Ack(ctx context.Context, m *Message) error
	// Close gives back what is leased, except over HTTP, where a lease has to run out.
	Close()
}

// Message is a delivery.
type Message struct {
	Body []byte
	// ack holds whatever its protocol needs to name the delivery.
	ack func(context.Context) error
}

// acker is the Ack of every Conn.
type acker struct{}

func (acker) Ack(ctx context.Context, m *Message) error { return m.ack(ctx) }

// Protocol is one way into an agent.
type Protocol struct {
	Name string
	// Pipelines means that a Conn may be used by many goroutines at once.
	Pipelines bool
	// Connect opens a Conn to a mailbox that has been declared, and whose name is
	// printable ASCII without a slash. The agent may push up to window messages
	// ahead of Take. ctx bounds only the connecting.
	Connect func(ctx context.Context, target Target, mailbox string, window int) (Conn, error)
}

// Protocols is all seven.
var Protocols = []Protocol{
	{"vega", false, connectVega},
	{"mqs", false, connectMQS},
	{"keuss", false, connectKeuss},
	{"sqs", false, connectSQS},
	{"line", true, connectLine},
	{"taskflux", false, connectTaskFlux},
	{"native", true, connectNative},
}

// ErrOff means that a protocol's port does not accept connections.
var ErrOff = errors.New("its port is off")

func (t Target) address(port int) (string, error) {
	if port == 0 {
		return "", ErrOff
	}
	return net.JoinHostPort(t.Host, strconv.Itoa(port)), nil
}

func (t Target) dial(ctx context.Context, port int) (net.Conn, error) {
	address, err := t.address(port)
	if err != nil {
		return nil, err
	}
	dial := agentapi.Dialer().DialContext
	if t.TLS != nil {
		dial = (&tls.Dialer{NetDialer: agentapi.Dialer(), Config: t.TLS}).DialContext
	}
	conn, err := dial(ctx, "tcp", address)
	return conn, orOff(err)
}

func orOff(err error) error {
	if e, ok := errors.AsType[*net.OpError](err); ok && e.Op == "dial" {
		return fmt.Errorf("%w (%w)", ErrOff, e)
	}
	return err
}
