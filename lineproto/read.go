package lineproto

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const readBuffer = 32 << 10

// lineReader reads lines of bounded length, in bounded time once they have begun.
type lineReader struct {
	ctx     context.Context
	conn    net.Conn
	buffer  *bufio.Reader
	limits  mailbox.Limits
	loginBy time.Time
	timed   bool   // the connection has a read deadline
	release func() // frees the memory that was reserved for the last line, if it was long
	// unanswered says that the last line asked for no confirmation.
	unanswered bool
}

func newLineReader(ctx context.Context, conn net.Conn, limits mailbox.Limits) *lineReader {
	return &lineReader{
		ctx: ctx, conn: conn, buffer: bufio.NewReaderSize(conn, readBuffer),
		limits: limits, loginBy: time.Now().Add(limits.RequestTimeout),
	}
}

// next returns a line without its end. With an error, it returns the start of
// the line. session is nil before the login, when only short lines are allowed.
// The caller calls releaseMemory when it is done with the line.
func (r *lineReader) next(session *routing.Session) (line string, err error) {
	if session == nil && time.Now().After(r.loginBy) {
		return "", errNoLogin
	}
	if r.buffer.Buffered() == 0 {
		if err := r.awaitLine(session); err != nil {
			return "", err
		}
	}
	buffered, _ := r.buffer.Peek(r.buffer.Buffered())
	if end := bytes.IndexByte(buffered, '\n'); end >= 0 {
		line = string(buffered[:end])
		_, _ = r.buffer.Discard(end + 1)
	} else if line, err = r.rest(session); err != nil {
		r.releaseMemory()
		return line, err
	}
	return strings.TrimSuffix(line, "\r"), nil
}

func (r *lineReader) releaseMemory() {
	if r.release != nil {
		r.release()
		r.release = nil
	}
}

func (r *lineReader) awaitLine(session *routing.Session) (err error) {
	if session == nil {
		err = r.setDeadline(r.loginBy)
	} else if r.timed {
		err = r.setDeadline(time.Time{})
	}
	if r.unanswered {
		quickAck(socketOf(r.conn))
	}
	if err == nil {
		_, err = r.buffer.Peek(1)
	}
	if err != nil && r.timedOut(err) {
		return errNoLogin
	}
	return err
}

var errNoLogin = slug(mailbox.ErrUnauthenticated.With("no login within -request-timeout"), "login-required")

func (r *lineReader) timedOut(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) && r.ctx.Err() == nil
}

// setDeadline must not undo the deadline by which the end of ctx interrupts a read.
func (r *lineReader) setDeadline(deadline time.Time) error {
	r.timed = !deadline.IsZero()
	_ = r.conn.SetReadDeadline(deadline)
	return r.ctx.Err()
}

// rest reads a line that has not arrived whole.
func (r *lineReader) rest(session *routing.Session) (string, error) {
	limit, deadline := r.limits.MessageBytes+routing.SmallRequest, time.Now().Add(r.limits.RequestTimeout)
	if session == nil {
		limit, deadline = readBuffer, r.loginBy
	}
	if err := r.setDeadline(deadline); err != nil {
		return "", err
	}
	var line strings.Builder
	for {
		quickAck(socketOf(r.conn))
		part, err := r.buffer.ReadSlice('\n')
		line.Write(part)
		switch {
		case line.Len() > limit:
			return line.String(), slug(mailbox.ErrTooLarge.With("a line is at most %d bytes", limit), "line-too-long")
		case err == nil:
			return line.String()[:line.Len()-1], nil
		case errors.Is(err, io.EOF): // it may have been cut off, so it must not count
			return line.String(), slug(io.ErrUnexpectedEOF, "line-not-ended")
		case r.timedOut(err):
			return line.String(), slug(mailbox.ErrLimit.With("the line took too long (-request-timeout)"), "line-too-slow")
		case !errors.Is(err, bufio.ErrBufferFull):
			return "", err
		case line.Len() >= routing.SmallRequest && r.release == nil:
			if r.release, err = session.Reserve(r.ctx, limit); err != nil {
				return line.String(), err
			}
		}
	}
}
