package web

import (
	"errors"
	"net/http"

	"github.com/lyra-mq/lyra/routing"
)

// Claim is an API whose requests are known by something other than their paths.
// It sees them before the routes do, and after the guard.
type Claim struct {
	// Matches reports whether the head of a request may be the API's.
	Matches func(*http.Request) bool
	// Serve gets a Call without Query and Session. It opens and closes the Session
	// itself, and may read the body before it does.
	Serve Handler
	// SendError answers with an error in the API's own format.
	SendError func(*Call, error) error

	router *routing.Router
}

// ErrUnclaimed is what Claim.Serve returns if the body shows that the request is
// not the API's. It is answered as one that has no route.
var ErrUnclaimed = errors.New("the request is not this API's")

// SetClaim sets the one API that claims its requests.
func (m *Mux) SetClaim(claim Claim) {
	claim.router = m.router
	m.claim = &claim
}

func (m *Mux) serveClaimed(c *Call) error {
	err := c.claim.Serve(c)
	if errors.Is(err, ErrUnclaimed) {
		c.claim = nil
		return m.unrouted(c)
	}
	return err
}
