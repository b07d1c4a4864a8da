package mqs

import (
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"slices"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
)

const (
	batchType = "multipart/mixed"
	// partOverhead is about what a part's boundary and headers take.
	partOverhead = 320
)

func readBatch(c *web.Call) ([]*mailbox.Message, error) {
	_, params, err := mime.ParseMediaType(web.ContentType(c.Request.Header))
	if err != nil || params["boundary"] == "" {
		return nil, mailbox.ErrInvalid.With(`Content-Type must name a boundary, as in multipart/mixed; boundary="next part"`)
	}
	if encoding := c.Request.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return nil, mailbox.ErrInvalid.With("a batch cannot have a Content-Encoding, but each of its parts can")
	}
	body, err := c.Body(c.Limits.BatchBytes())
	if err != nil {
		return nil, err
	}
	return parseBatch(body, params["boundary"], c.Limits)
}

func parseBatch(body []byte, boundary string, limits mailbox.Limits) ([]*mailbox.Message, error) {
	var messages []*mailbox.Message
	var scratch bytes.Buffer
	parts := multipart.NewReader(bytes.NewReader(body), boundary)
	for {
		part, err := parts.NextRawPart()
		// The reader says EOF too of a body that is cut off in a part's headers.
		if errors.Is(err, io.EOF) && hasClosingBoundary(body, boundary) {
			return messages, nil
		}
		if scratch.Reset(); err == nil {
			_, err = scratch.ReadFrom(part)
		}
		n := len(messages) + 1
		switch {
		case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
			return nil, mailbox.ErrInvalid.With("part %d: the body ends before the closing boundary %.80q", n, "--"+boundary+"--")
		case err != nil:
			return nil, mailbox.ErrInvalid.With("part %d: %.200s", n, err.Error())
		}
		// The body is copied, because a message in the mailbox's cache must not pin its whole batch.
		messages = append(messages, newMessage(http.Header(part.Header), bytes.Clone(scratch.Bytes())))
		if _, err = limits.CheckBatch(messages[n-1:]); err == nil {
			err = limits.CheckCount(n)
		}
		if err != nil {
			return nil, inPart(n, err)
		}
	}
}

// hasClosingBoundary reports whether the closing boundary stands on a line of its own.
func hasClosingBoundary(body []byte, boundary string) bool {
	closing := "--" + boundary + "--"
	for line := range bytes.Lines(body) {
		if string(bytes.TrimRight(line, " \t\r\n")) == closing {
			return true
		}
	}
	return false
}

func inPart(n int, err error) error {
	if e, ok := errors.AsType[*mailbox.Error](err); ok {
		return e.Code.With("part %d: %s", n, e.Cause)
	}
	return err
}

// nameOversizedPart adds the number of the part to the error of a batch that
// the mailbox refused because one body is over its limit.
func nameOversizedPart(err error, messages []*mailbox.Message) error {
	e, ok := errors.AsType[*mailbox.Error](err)
	if !ok || e.Code != mailbox.ErrTooLarge || e.Max == 0 {
		return err
	}
	if i := slices.IndexFunc(messages, func(m *mailbox.Message) bool { return int64(len(m.Body)) > e.Max }); i >= 0 {
		return inPart(i+1, err)
	}
	return err
}

// writeBatch writes as many deliveries as fit in a reply, and at least one. The
// boundary is random, so no stored body can hold it.
func (d dialect) writeBatch(deliveries []mailbox.Delivery) (contentType string, body []byte, written int) {
	size := 0
	for _, delivery := range deliveries {
		size += delivery.Size() + partOverhead
	}
	out := bytes.NewBuffer(make([]byte, 0, min(size, d.maxReplyBytes)))
	parts := multipart.NewWriter(out)
	closing := "\r\n--" + parts.Boundary() + "--\r\n"
	h := http.Header{}
	for _, delivery := range deliveries {
		clear(h)
		describeDelivery(h, delivery)
		web.Describe(h, d.limitHeaders(h, delivery).Message)
		start := out.Len()
		_, _ = parts.CreatePart(textproto.MIMEHeader(h)) // a Buffer takes every write
		if written > 0 && out.Len()+len(delivery.Body)+len(closing) > d.maxReplyBytes {
			out.Truncate(start)
			break
		}
		out.Write(delivery.Body)
		written++
	}
	out.WriteString(closing)
	return batchType + "; boundary=" + parts.Boundary(), out.Bytes(), written
}
