package taskflux

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"github.com/lyra-mq/lyra/routing"
)

// majorVersion is the only version of the client that is accepted.
const majorVersion = 1

// connection serves one packet at a time. A method that returns an error ends
// the connection; what a command merely fails to do is an answer, not an error.
type connection struct {
	server *Server
	ctx    context.Context
	// uncancelled is the context of changes, which a stopping agent still finishes and answers.
	uncancelled context.Context
	socket      *socket
	in          *decoder
	out         *encoder
	session     *routing.Session
}

func newConnection(ctx context.Context, s *Server, conn net.Conn) *connection {
	socket := &socket{Conn: conn, ctx: ctx, timeout: s.router.Limits().RequestTimeout}
	return &connection{
		server: s, ctx: ctx, uncancelled: context.WithoutCancel(ctx),
		socket: socket, in: newDecoder(socket), out: newEncoder(socket, s.dialect),
	}
}

func (c *connection) serve() {
	defer context.AfterFunc(c.ctx, c.socket.interrupt)()
	if f := c.faultOf(c.serveClient()); f != nil {
		c.server.log.Warn("a TaskFlux client broke the protocol", "client", c.client(), "error", f)
		c.reply().fault(f)
	}
	_ = c.out.flush()
}

func (c *connection) client() string { return c.socket.RemoteAddr().String() }

// reply returns the encoder, and starts the time in which the client must accept a packet.
func (c *connection) reply() *encoder {
	c.socket.setReplyDeadline()
	return c.out
}

// faultOf returns what to tell the client of why its connection ends, or nil.
func (c *connection) faultOf(err error) *fault {
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return faultf(cutOff, "the connection ended inside a packet")
	case errors.Is(err, os.ErrDeadlineExceeded) && c.ctx.Err() == nil && c.socket.broken == nil:
		return faultf(tooSlow, "a packet did not arrive within %s (-request-timeout)", c.socket.timeout)
	}
	f, _ := errors.AsType[*fault](err)
	return f
}

func (c *connection) serveClient() error {
	c.socket.setRequestDeadline() // once for the whole handshake
	if err := c.authorize(); err != nil {
		return err
	}
	defer c.session.Close() // which puts back a record that was not acknowledged
	err := c.checkVersion()
	for err == nil {
		err = c.serveRequest()
	}
	return err
}

// nextPacket sends what has been written, and returns the marker of the client's next packet.
func (c *connection) nextPacket() (byte, error) {
	_ = c.out.flush() // the next read from the socket fails if this did
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	if err := c.in.await(); err != nil {
		return 0, err
	}
	return c.in.byte(), c.in.err
}

func (c *connection) expect(marker byte, name string) error {
	got, err := c.nextPacket()
	if err == nil && got != marker {
		return unexpected(got, name)
	}
	return err
}

// answerHandshake answers a step of the handshake.
func (c *connection) answerHandshake(packet byte, refusal error) error {
	if refusal == nil {
		c.reply().bytes(packet, 1)
		return nil
	}
	c.server.log.Warn("refused a TaskFlux client", "client", c.client(), "error", refusal)
	c.reply().refusal(packet, refusal.Error())
	return refusal
}

func (c *connection) authorize() (err error) {
	if err := c.expect(authorizePacket, "an authorization (A)"); err != nil {
		return err
	}
	login := routing.Login{Who: "taskflux " + c.client()}
	switch method := c.in.byte(); method {
	case noCredentials:
	case withPassword:
		login.User, login.Password = c.in.string("a user name"), c.in.string("a password")
	default:
		c.in.fail(unexpected(method, "a way to authorize (N or P)"))
	}
	if c.in.err != nil {
		return c.in.err
	}
	c.session, err = c.server.router.Open(c.ctx, login)
	return c.answerHandshake(authorizedPacket, err)
}

func (c *connection) checkVersion() (err error) {
	if err := c.expect(versionPacket, "the client's version (B)"); err != nil {
		return err
	}
	major, minor, patch := c.in.int32(), c.in.int32(), c.in.int32()
	if c.in.err != nil {
		return c.in.err
	}
	if major != majorVersion {
		err = fmt.Errorf("the client's version is %d.%d.%d, and this agent serves version %d", major, minor, patch, majorVersion)
	}
	return c.answerHandshake(acceptedPacket, err)
}

func (c *connection) serveRequest() error {
	c.socket.clearReadDeadline()
	switch marker, err := c.nextPacket(); {
	case err != nil:
		return err
	case marker == metadataPacket:
		c.reply().cluster(c.socket.LocalAddr().String())
		return nil
	case marker != commandPacket:
		return unexpected(marker, "a command (C) or a request for metadata (M)")
	}
	c.socket.setRequestDeadline()
	marker := c.in.byte()
	if command := commands[marker]; command != nil {
		return command(c)
	}
	c.in.fail(unexpected(marker, "one of the commands E, D, C, Q, R and L"))
	return c.in.err
}

var commands = map[byte]func(*connection) error{
	enqueueCommand: (*connection).enqueue,
	dequeueCommand: (*connection).dequeue,
	countCommand:   (*connection).count,
	createCommand:  (*connection).create,
	deleteCommand:  (*connection).delete,
	listCommand:    (*connection).list,
}

// secondStep reads the client's yes or no to an enqueue or a dequeue.
func (c *connection) secondStep() (acknowledged bool, err error) {
	marker, err := c.nextPacket()
	if acknowledged = marker == ackPacket || marker == manualAckPacket; err == nil && !acknowledged && marker != nackPacket {
		err = unexpected(marker, "an acknowledgement (K, Q or N)")
	}
	return acknowledged, err
}
