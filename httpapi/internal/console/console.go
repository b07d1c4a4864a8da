// Package console is the operator's web page.
package console

import "github.com/lyra-mq/lyra/httpapi/internal/web"

// Register adds the console's routes. It has none yet.
func Register(*web.Mux) {}
