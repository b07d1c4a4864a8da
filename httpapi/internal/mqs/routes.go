// Package mqs serves the HTTP API of the Mini Queue Service. A queue is a mailbox.
package mqs

import (
	"math"
	"net/http"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
)

// dialect holds the choices on which mqs's documentation and its released Rust client disagree.
type dialect struct {
	emptyStatus, deletedStatus int
	// maxMessages stands in for a missing header. If it is empty, the header is required.
	maxMessages string
	// emptyBatch accepts a batch without parts.
	emptyBatch bool
	// maxHeaders and maxReplyBytes are the most that the client reads of one reply.
	// maxHeaders leaves room for those that the server and proxies add.
	maxHeaders, maxReplyBytes int
}

// Register adds the API's routes. With rust, they answer as the released Rust client expects.
func Register(mux *web.Mux, rust bool) {
	d := dialect{emptyStatus: http.StatusOK, deletedStatus: http.StatusNoContent, maxHeaders: math.MaxInt, maxReplyBytes: math.MaxInt}
	if rust {
		d = dialect{
			emptyStatus: http.StatusNoContent, deletedStatus: http.StatusOK, maxMessages: "1",
			emptyBatch: true, maxHeaders: 64, maxReplyBytes: 5 << 20,
		}
	}
	mux.Handle(http.MethodGet, "/queues", list)
	mux.HandleBody(http.MethodPut, "/queues/:name", create)
	mux.HandleBody(http.MethodPost, "/queues/:name", update)
	mux.Handle(http.MethodGet, "/queues/:name", describe)
	mux.Handle(http.MethodDelete, "/queues/:name", deleteQueue)
	mux.HandleBody(http.MethodPost, "/messages/:name", d.send)
	mux.Handle(http.MethodGet, "/messages/:name", d.receive)
	mux.Handle(http.MethodDelete, "/messages/:id", d.deleteMessage)
}

// param is a header or a JSON field, under the name by which the client knows it.
// Its text is empty if it is not set.
type param struct{ name, text string }

func header(c *web.Call, name string) param { return param{name, c.Request.Header.Get(name)} }

func (p param) isSet() bool { return p.text != "" }

func (p param) required(low, high int64) (int64, error) {
	if !p.isSet() {
		return 0, mailbox.ErrInvalid.With("%s is required", p.name)
	}
	return web.ParseInt(p.name, p.text, low, high)
}

// optional reads a whole number within bounds, or returns 0 if the param is not set.
func (p param) optional(low, high int64) (int64, error) {
	if !p.isSet() {
		return 0, nil
	}
	return p.required(low, high)
}
