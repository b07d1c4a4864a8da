// Package console serves the operator's web page. The page is the files in
// assets as they stand, and it uses only the public HTTP APIs, with the rights
// of whoever has logged in.
package console

import (
	"embed"
	"net/http"
	"path"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
)

//go:embed assets
var assets embed.FS

// policy lets the page load and call nothing but this agent. With Trusted Types
// and no policy for them, the browser refuses to turn any text into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// contentTypes does not depend on the host, as package mime's table does.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

// Register adds the page at / and its files under /console.
func Register(mux *web.Mux) {
	mux.Handle(http.MethodGet, "/", func(c *web.Call) error { return serve(c, "index.html") })
	mux.Handle(http.MethodGet, "/console/:file", func(c *web.Call) error { return serve(c, c.Param("file")) })
}

func serve(c *web.Call, name string) error {
	contents, err := assets.ReadFile("assets/" + name)
	if err != nil {
		return mailbox.ErrNotFound.With("the console has no file %.64q", name)
	}
	h := c.Writer.Header()
	h.Set("Content-Security-Policy", policy)
	h.Set("Cache-Control", "no-cache") // so that an upgrade never mixes old modules with new
	// With no-referrer, the page's requests could not show the guard where they come from.
	h.Set("Referrer-Policy", "same-origin")
	return c.Send(http.StatusOK, contentTypes[path.Ext(name)], contents)
}
