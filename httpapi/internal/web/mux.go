// Package web is what the HTTP front ends share: routes, logins, the guard
// against browsers, bounded request bodies and error replies.
package web

import (
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/julienschmidt/httprouter"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// Handler serves one request. An error that it returns becomes the reply,
// unless it has sent one.
type Handler func(*Call) error

// Route is a method and an httprouter path.
type Route struct{ Method, Path string }

// Mux routes requests. Paths are matched before they are percent-decoded, so a
// parameter can hold a slash, and a trailing slash makes no difference.
type Mux struct {
	router  *routing.Router
	log     *slog.Logger
	anyHost bool
	tree    *httprouter.Router
	routes  []Route
}

// NewMux returns a Mux without routes. log may be nil.
func NewMux(router *routing.Router, log *slog.Logger, anyHost bool) *Mux {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	return &Mux{router: router, log: log, anyHost: anyHost || router.NeedsLogin(), tree: httprouter.New()}
}

// Routes lists the routes in the order in which they were added.
func (m *Mux) Routes() []Route { return m.routes }

// Handle adds a route whose calls have a Session.
func (m *Mux) Handle(method, path string, handler Handler) {
	m.HandleOpen(method, path, func(c *Call) error {
		if err := m.login(c); err != nil {
			return err
		}
		defer c.Session.Close()
		return handler(c)
	})
}

func (m *Mux) login(c *Call) (err error) {
	login := routing.Login{Who: "http " + c.Request.RemoteAddr}
	if m.router.NeedsLogin() {
		login.User, login.Password, _ = c.Request.BasicAuth()
	}
	c.Session, err = m.router.Open(c.Context(), login)
	return err
}

// HandleOpen adds a route that needs no login, and whose calls have no Session.
func (m *Mux) HandleOpen(method, path string, handler Handler) {
	m.routes = append(m.routes, Route{method, path})
	m.tree.Handle(method, path, func(w http.ResponseWriter, r *http.Request, params httprouter.Params) {
		m.serve(w, r, params, handler)
	})
}

// HandleAdmin adds a GET route for administrators. A path that ends in a slash
// covers all below it.
func (m *Mux) HandleAdmin(path string, handler http.Handler) {
	serve := func(c *Call) error {
		if err := c.Session.CheckAdmin("read " + path); err != nil {
			return err
		}
		handler.ServeHTTP(c.Writer, c.Request)
		return nil
	}
	if base, subtree := strings.CutSuffix(path, "/"); subtree {
		m.Handle(http.MethodGet, base, serve)
		m.Handle(http.MethodGet, base+"/*rest", serve)
	} else {
		m.Handle(http.MethodGet, path, serve)
	}
}

func (m *Mux) serve(w http.ResponseWriter, r *http.Request, params httprouter.Params, handler Handler) {
	c := &Call{Writer: w, Request: r, Limits: m.router.Limits(), params: params}
	defer c.release()
	err := m.guard(r)
	if err == nil {
		err = c.parseTarget()
	}
	if err == nil && r.Method == http.MethodGet && r.ContentLength != 0 {
		// net/http watches for a hang-up only once the body is read, and a GET may wait.
		err = c.skipBody()
	}
	if err == nil {
		err = handler(c)
	}
	if err != nil && !c.sent {
		if mailbox.CodeOf(err) == mailbox.ErrInternal && StatusOf(err) == http.StatusInternalServerError {
			m.log.Error("an HTTP request failed", "method", r.Method, "path", r.URL.Path, "error", err)
		}
		c.fail(err)
	}
}

func (m *Mux) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path := escapedPath(r.URL)
	if len(path) > 1 {
		path = strings.TrimSuffix(path, "/")
	}
	if handle, params, _ := m.tree.Lookup(r.Method, path); handle != nil {
		handle(w, r, params)
		return
	}
	m.serve(w, r, nil, func(c *Call) error {
		if err := m.login(c); err != nil {
			return err
		}
		return m.unrouted(c, path)
	})
}

// escapedPath is the path as it was sent. EscapedPath alone would turn %2F into
// a slash if the path also has a byte that it would have escaped itself.
func escapedPath(u *url.URL) string {
	if u.RawPath != "" {
		return u.RawPath
	}
	return u.EscapedPath()
}

func (m *Mux) unrouted(c *Call, path string) error {
	var allowed []string
	for _, route := range m.routes {
		if handle, _, _ := m.tree.Lookup(route.Method, path); handle != nil && !slices.Contains(allowed, route.Method) {
			allowed = append(allowed, route.Method)
		}
	}
	if len(allowed) == 0 {
		return mailbox.ErrNotFound.With("there is no route %.255q; write a slash in a name as %%2F", path)
	}
	list := strings.Join(allowed, ", ")
	c.Writer.Header().Set("Allow", list)
	return WithStatus(http.StatusMethodNotAllowed, mailbox.ErrInvalid.With("this path takes %s", list))
}
