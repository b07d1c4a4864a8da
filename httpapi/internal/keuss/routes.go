// Package keuss serves the REST API of Keuss Server: queues under /q, and
// exchanges under /x.
package keuss

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

type api struct {
	// namespaces is empty if any will do.
	namespaces []string
	consumers  consumers
}

// Register adds the API's routes. If there are namespaces, no others exist.
func Register(mux *web.Mux, namespaces []string) {
	a := &api{namespaces: namespaces, consumers: consumers{byQueue: map[string]map[*consumer]bool{}}}
	mux.SetErrorType("q", jsonType)
	mux.SetErrorType("x", jsonType)
	a.registerExchanges(mux)
	mux.Handle(http.MethodGet, "/q", a.listNamespaces)
	mux.Handle(http.MethodGet, "/q/:ns", a.listQueues)
	mux.HandleBody(http.MethodPut, queuePath, a.onQueue(insert))
	mux.HandleBody(http.MethodPost, queuePath, a.onQueue(insert))
	for _, r := range []struct {
		method, path string
		handler      func(*web.Call, routing.Queue) error
	}{
		{http.MethodGet, "", a.get},
		{http.MethodGet, "/status", queueStatus},
		{http.MethodGet, "/paused", queuePaused},
		{http.MethodGet, "/consumers", a.consumers.list},
		{http.MethodPatch, "/commit/:id", commit},
		{http.MethodPatch, "/rollback/:id", rollback},
		{http.MethodPatch, "/pause", pause},
		{http.MethodPatch, "/resume", resume},
		{http.MethodDelete, "/:id", remove},
		// httprouter cannot have the word "consumer" beside :id, so the handler looks.
		{http.MethodDelete, "/:id/:tid", a.consumers.cancel},
	} {
		mux.Handle(r.method, queuePath+r.path, a.onQueue(r.handler))
	}
}

const queuePath = "/q/:ns/:queue"

// onQueue gives a handler the queue that the path names.
func (a *api) onQueue(handler func(*web.Call, routing.Queue) error) web.Handler {
	return func(c *web.Call) error {
		q := routing.Queue{Namespace: c.Param("ns"), Name: c.Param("queue")}
		if err := a.checkNamespace(q.Namespace); err != nil {
			return err
		}
		if err := q.Check(); err != nil {
			return err
		}
		return handler(c, q)
	}
}

func (a *api) checkNamespace(name string) error {
	if len(a.namespaces) > 0 && !slices.Contains(a.namespaces, name) {
		return mailbox.ErrNotFound.With("the configuration file has no namespace %.255q", name)
	}
	return routing.CheckNamespace(name)
}

// truthy reads a query parameter that is a switch.
func truthy(c *web.Call, name string) bool {
	value := strings.ToLower(c.Query.Get(name))
	return value != "" && value != "0" && value != "false"
}

const (
	textType = "text/plain; charset=utf-8"
	jsonType = "application/json; charset=utf-8"
)

// reply sends JSON as Keuss does: with a charset, and without a line break.
func reply[T any](c *web.Call, status int, value T) error {
	var body strings.Builder
	enc := json.NewEncoder(&body)
	enc.SetEscapeHTML(false) // every selector has an arrow
	if err := enc.Encode(value); err != nil {
		return err
	}
	return c.Send(status, jsonType, []byte(strings.TrimSuffix(body.String(), "\n")))
}

// created answers 201 without a body, unless there is an error.
func created(c *web.Call, err error) error {
	if err != nil {
		return err
	}
	return c.Status(http.StatusCreated)
}

// formatTime writes a time as JavaScript does.
func formatTime(t time.Time) string {
	return t.UTC().Round(time.Millisecond).Format("2006-01-02T15:04:05.000Z")
}
