package web

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"
	"regexp"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// Body reads the request's body, which may be up to limit bytes. A large one
// counts against the agent's memory for requests until the call ends.
func (c *Call) Body(limit int) ([]byte, error) {
	length := c.Request.ContentLength
	if length > int64(limit) {
		return nil, errTooLarge(limit)
	}
	if length < 0 {
		return c.chunkedBody(limit)
	}
	if err := c.reserve(int(length)); err != nil {
		return nil, err
	}
	body := make([]byte, length)
	_, err := io.ReadFull(c.Request.Body, body)
	c.bodyEnded = true
	return body, unreadable(err)
}

func (c *Call) chunkedBody(limit int) ([]byte, error) {
	var body bytes.Buffer
	_, err := body.ReadFrom(io.LimitReader(c.Request.Body, int64(min(limit+1, routing.SmallRequest))))
	if err == nil && body.Len() == routing.SmallRequest {
		if err := c.reserve(limit); err != nil {
			return nil, err
		}
		_, err = body.ReadFrom(io.LimitReader(c.Request.Body, int64(limit+1-body.Len())))
	}
	if body.Len() > limit {
		return nil, errTooLarge(limit)
	}
	c.bodyEnded = true
	return body.Bytes(), unreadable(err)
}

// maxEmptyBody bounds the white space in a body that says nothing.
const maxEmptyBody = 1 << 10

var emptyJSON = regexp.MustCompile(`^\x{FEFF}?\s*(\{\s*\}|null)?\s*$`)

// IsEmptyBody reports whether a body says nothing: it is blank, {} or null, or
// an empty map in MessagePack. Some clients send one of these with every request.
func IsEmptyBody(body []byte) bool { return string(body) == "\x80" || emptyJSON.Match(body) }

// refuseBody fails unless the body says nothing, so that a parameter in the wrong
// place cannot pass for none. Reading to the end also makes net/http watch for a hang-up.
func (c *Call) refuseBody() error {
	if c.Request.ContentLength == 0 {
		return nil
	}
	body, err := c.Body(maxEmptyBody)
	if errors.Is(err, mailbox.ErrTooLarge) || err == nil && !IsEmptyBody(body) {
		return mailbox.ErrInvalid.With("this request takes no body; parameters go in the URL's query or in headers")
	}
	return err
}

// uploadPending reports whether the client may still be sending a body that is
// too large for the server to skip by itself.
func (c *Call) uploadPending() bool {
	r := c.Request
	return !c.bodyEnded && r.ProtoMajor == 1 && (r.ContentLength < 0 || r.ContentLength > routing.SmallRequest)
}

// uploadSilence is how long a refused upload may pause before it counts as over.
const uploadSilence = 2 * time.Second

// discardUpload reads and drops the rest of a refused body. Many clients read no
// reply until they have sent everything, and a close would show them only a broken pipe.
func (c *Call) discardUpload() {
	control := http.NewResponseController(c.Writer)
	buffer := make([]byte, 32<<10)
	for end := time.Now().Add(c.Limits.RequestTimeout); time.Now().Before(end); {
		if control.SetReadDeadline(time.Now().Add(uploadSilence)) != nil {
			return
		}
		if _, err := c.Request.Body.Read(buffer); err != nil {
			return
		}
	}
}

func errTooLarge(limit int) error {
	return mailbox.ErrTooLarge.With("the request is over %d bytes (see -max-message-bytes)", limit)
}

func unreadable(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return WithStatus(http.StatusRequestTimeout, mailbox.ErrLimit.With("the request took too long to arrive (-request-timeout)"))
	}
	return mailbox.ErrInvalid.With("cannot read the request's body: %v", err)
}

// reserve waits for memory for a large body. Of the calls without a Session, only claimed ones read any.
func (c *Call) reserve(bytes int) (err error) {
	if bytes <= routing.SmallRequest {
		return nil
	}
	if c.Session == nil {
		c.unreserve, err = c.claim.router.ReserveBeforeLogin(c.UntilStop(), bytes)
	} else {
		c.unreserve, err = c.Session.Reserve(c.UntilStop(), bytes)
	}
	return err
}

func (c *Call) release() {
	if c.unreserve != nil {
		c.unreserve()
	}
}
