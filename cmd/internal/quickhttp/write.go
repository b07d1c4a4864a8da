package quickhttp

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"strconv"
	"time"
)

// writer is a connection's http.ResponseWriter. A small reply leaves in one write.
type writer struct {
	stop      context.Context
	conn      net.Conn
	deadline  deadline
	header    http.Header
	out       bytes.Buffer
	started   bool
	unwritten int64 // of the body
	err       error

	date   []byte
	second int64 // of date
}

func newWriter(stop context.Context, conn net.Conn) *writer {
	return &writer{stop: stop, conn: conn, deadline: deadline{set: conn.SetWriteDeadline}, header: http.Header{}}
}

func (w *writer) Header() http.Header { return w.header }

// SetWriteDeadline is for http.ResponseController.
func (w *writer) SetWriteDeadline(t time.Time) error { return w.deadline.atLeast(t) }

// defaultWriteTimeout is the time for a reply whose handler sets no deadline.
const defaultWriteTimeout = time.Minute

func (w *writer) WriteHeader(status int) {
	if w.started {
		return
	}
	w.started = true
	now := time.Now()
	if now.Unix() != w.second {
		w.second, w.date = now.Unix(), now.UTC().AppendFormat(w.date[:0], http.TimeFormat)
	}
	if w.deadline.at.Sub(now) < deadlineSlack { // left from an earlier reply
		_ = w.deadline.atLeast(now.Add(defaultWriteTimeout))
	}
	head := strconv.AppendInt(append(w.out.AvailableBuffer(), "HTTP/1.1 "...), int64(status), 10)
	head = append(append(head, ' '), http.StatusText(status)...)
	head = append(append(append(head, "\r\nDate: "...), w.date...), "\r\n"...)
	if length := w.header["Content-Length"]; len(length) > 0 {
		w.unwritten, _ = strconv.ParseInt(length[0], 10, 64)
	} else if status != http.StatusNoContent {
		head = append(head, "Content-Length: 0\r\n"...)
	}
	if w.stop.Err() != nil { // or the client's next request would have an unknown outcome
		head = append(head, "Connection: close\r\n"...)
	}
	w.out.Write(head)
	_ = w.header.Write(&w.out) // which drops bad names, and line breaks in values
	w.out.WriteString("\r\n")
}

func (w *writer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.unwritten -= int64(len(p)); w.unwritten < 0 {
		w.err = http.ErrContentLength
	}
	if w.err == nil && len(p) <= maxRequest {
		return w.out.Write(p)
	}
	if w.FlushError() != nil {
		return 0, w.err
	}
	var n int
	n, w.err = w.conn.Write(p)
	return n, w.err
}

// FlushError is for http.ResponseController.
func (w *writer) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if w.err == nil && w.out.Len() > 0 {
		_, w.err = w.out.WriteTo(w.conn)
	}
	return w.err
}

// finish ends a reply. After an error the connection cannot go on.
func (w *writer) finish() error {
	if w.FlushError() == nil && w.unwritten != 0 {
		w.err = http.ErrContentLength
	}
	w.started = false
	clear(w.header)
	return w.err
}
