// Package web is what the HTTP front ends share: routes, logins, the guard
// against browsers, bounded request bodies and error replies.
package web

import (
	"cmp"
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
	options Options
	tree    *httprouter.Router
	routes  []Route
	// errorTypes has the Content-Type of errors by the first segment of the path,
	// where it is not JSONType.
	errorTypes map[string]string
	claim      *Claim // may be nil
}

// Options are a Mux's settings, as httpapi.Config describes them. All may be zero.
type Options struct {
	Log       *slog.Logger
	AnyHost   bool
	PublicURL *url.URL
}

// NewMux returns a Mux without routes.
func NewMux(router *routing.Router, options Options) *Mux {
	if options.Log == nil {
		options.Log = slog.New(slog.DiscardHandler)
	}
	options.AnyHost = options.AnyHost || router.NeedsLogin()
	return &Mux{router: router, options: options, tree: httprouter.New(), errorTypes: map[string]string{}}
}

// SetErrorType sets the Content-Type of errors for all paths that begin with a segment.
func (m *Mux) SetErrorType(segment, contentType string) { m.errorTypes[segment] = contentType }

// Routes lists the routes in the order in which they were added.
func (m *Mux) Routes() []Route { return m.routes }

// Handle adds a route whose calls have a Session, and which refuses a request body.
func (m *Mux) Handle(method, path string, handler Handler) {
	m.HandleBody(method, path, withoutBody(handler))
}

func withoutBody(handler Handler) Handler {
	return func(c *Call) error {
		if err := c.refuseBody(); err != nil {
			return err
		}
		return handler(c)
	}
}

// HandleBody is Handle for a route whose handler reads the body.
func (m *Mux) HandleBody(method, path string, handler Handler) {
	m.add(method, path, func(c *Call) error {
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

// HandleOpen is Handle for a route that needs no login, and whose calls have no Session.
func (m *Mux) HandleOpen(method, path string, handler Handler) {
	m.add(method, path, withoutBody(handler))
}

func (m *Mux) add(method, path string, handler Handler) {
	m.routes = append(m.routes, Route{method, path})
	m.tree.Handle(method, path, func(w http.ResponseWriter, r *http.Request, params httprouter.Params) {
		m.serve(&Call{Writer: w, Request: r, params: params}, handler)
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

func (m *Mux) serve(c *Call, handler Handler) {
	w, r := c.Writer, c.Request
	c.Limits = m.router.Limits()
	err := m.guard(r)
	asPage := err != nil && wantsPage(r)
	if err == nil {
		err = c.run(handler)
	}
	if err == nil || c.sent {
		return
	}
	if mailbox.CodeOf(err) == mailbox.ErrInternal && StatusOf(err) == http.StatusInternalServerError {
		m.options.Log.Error("an HTTP request failed", "method", r.Method, "path", r.URL.Path, "error", err)
	}
	uploading := c.uploadPending()
	if uploading {
		w.Header().Set("Connection", "close")
	}
	switch {
	case asPage:
		err = c.sendRefusedPage(err)
	case c.claim != nil:
		err = c.claim.SendError(c, err)
	default:
		segment, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
		err = c.sendError(err, cmp.Or(m.errorTypes[segment], JSONType))
	}
	if err == nil && uploading {
		c.discardUpload()
	}
}

func (c *Call) run(handler Handler) error {
	defer c.release()
	if c.claim == nil {
		if err := c.parseTarget(); err != nil {
			return err
		}
	}
	return handler(c)
}

func (m *Mux) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if m.claim != nil && m.claim.Matches(r) {
		m.serve(&Call{Writer: w, Request: r, claim: m.claim}, m.serveClaimed)
	} else if handle, params, _ := m.tree.Lookup(r.Method, routePath(r.URL)); handle != nil {
		handle(w, r, params)
	} else {
		m.serve(&Call{Writer: w, Request: r}, m.unrouted)
	}
}

// routePath is the path by which a route is found.
func routePath(u *url.URL) string {
	path := EscapedPath(u)
	if len(path) > 1 {
		path = strings.TrimSuffix(path, "/")
	}
	return path
}

// EscapedPath is the path as it was sent. The URL's own method would turn %2F into
// a slash if the path also has a byte that it would have escaped itself.
func EscapedPath(u *url.URL) string {
	if u.RawPath != "" {
		return u.RawPath
	}
	return u.EscapedPath()
}

// unrouted says why no route serves a request, to a client that may know.
func (m *Mux) unrouted(c *Call) error {
	if err := m.login(c); err != nil {
		return err
	}
	defer c.Session.Close()
	path := routePath(c.Request.URL)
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
