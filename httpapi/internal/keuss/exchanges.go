package keuss

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const maxDefinitionBytes = 256 << 10

func (a *api) registerExchanges(mux *web.Mux) {
	mux.Handle(http.MethodGet, "/x", listExchanges)
	mux.Handle(http.MethodGet, "/x/:id", exchangeStatus)
	mux.Handle(http.MethodDelete, "/x/:id", func(c *web.Call) error {
		return changed(c, c.Session.DeleteExchange(c.Context(), c.Param("id")))
	})
	for _, method := range []string{http.MethodPost, http.MethodPut} {
		mux.HandleBody(method, "/x/:id", a.createExchange)
		for verb, stopped := range map[string]bool{"stop": true, "start": false} {
			mux.Handle(method, "/x/:id/"+verb, func(c *web.Call) error {
				return changed(c, c.Session.StopExchange(c.Context(), c.Param("id"), stopped))
			})
		}
	}
}

// changed answers a request to change an exchange that should exist.
func changed(c *web.Call, err error) error {
	if errors.Is(err, mailbox.ErrNotFound) {
		return noExchange(c)
	}
	return created(c, err)
}

func noExchange(c *web.Call) error {
	return c.Send(http.StatusNotFound, textType, []byte("no such exchange ["+c.Param("id")+"]"))
}

func (a *api) createExchange(c *web.Call) error {
	body, err := c.Body(maxDefinitionBytes)
	if err != nil {
		return err
	}
	x, err := web.DecodeJSON[routing.Exchange](body)
	if err != nil {
		return err
	}
	queues := []*routing.Queue{&x.Source}
	for i := range x.Destinations {
		queues = append(queues, &x.Destinations[i].Queue)
	}
	for _, q := range queues {
		q.Namespace = cmp.Or(q.Namespace, routing.DefaultNamespace)
		if err := a.checkNamespace(q.Namespace); err != nil && q.Name != "" { // a missing queue is the router's to report
			return err
		}
	}
	return created(c, c.Session.CreateExchange(c.Context(), c.Param("id"), x))
}

type exchange struct {
	// ID is there only in a listing with array=1.
	ID           string                  `json:"id,omitempty"`
	Source       endpoint                `json:"src"`
	Destinations []endpoint              `json:"dst"`
	Options      routing.ExchangeOptions `json:"opts"`
	Instance     string                  `json:"cid"`
	Leased       map[mailbox.ID]string   `json:"pending_acks"`
	Waiting      map[string]string       `json:"pending_tids"`
	Window       int                     `json:"wsize"`
	Stopped      bool                    `json:"stopped"`

	SelectorFailures uint64 `json:"selector_failures,omitempty"`
	LastError        string `json:"last_error,omitempty"`
}

type endpoint struct {
	Queue     string `json:"q"`
	Namespace string `json:"ns"`
	Selector  string `json:"selector,omitempty"`
}

func newExchange(s routing.ExchangeStatus) exchange {
	x := exchange{
		Source: endpoint{Queue: s.Source.Name, Namespace: s.Source.Namespace}, Options: s.Options,
		Instance: s.Instance, Leased: formatTimes(s.Leased), Waiting: formatTimes(s.Waiting), Window: s.Options.WindowOrDefault(),
		Stopped: s.Stopped, SelectorFailures: s.SelectorFailures, LastError: s.LastError,
	}
	for _, route := range s.Destinations {
		x.Destinations = append(x.Destinations, endpoint{route.Name, route.Namespace, route.Selector})
	}
	return x
}

func formatTimes[K comparable](times map[K]time.Time) map[K]string {
	texts := make(map[K]string, len(times))
	for key, t := range times {
		texts[key] = formatTime(t)
	}
	return texts
}

func exchangeStatus(c *web.Call) error {
	s, err := c.Session.Exchange(c.Param("id"))
	if err != nil {
		return noExchange(c)
	}
	return reply(c, http.StatusOK, newExchange(s))
}

func listExchanges(c *web.Call) error {
	byID, rows, nodes := map[string]exchange{}, []exchange{}, []node{}
	for _, s := range c.Session.Exchanges() {
		x := newExchange(s)
		byID[s.ID] = x
		x.ID = s.ID
		rows, nodes = append(rows, x), append(nodes, node{Title: s.ID, Key: s.ID})
	}
	switch {
	case truthy(c, "array"):
		return reply(c, http.StatusOK, table[exchange]{rows})
	case truthy(c, "tree"):
		return reply(c, http.StatusOK, nodes)
	}
	return reply(c, http.StatusOK, byID)
}
