package routing

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/exchange"
	"github.com/lyra-mq/lyra/routing/internal/selector"
)

const (
	defaultMaxHops  = 17
	defaultWindow   = 1000
	maxWindow       = 1_000_000
	maxParallel     = 64
	maxDestinations = 1000

	// The queues, in the source's namespace, for messages that go to no destination.
	noRoute     = "__no_route__"
	tooManyHops = "__too_many_hops__"
)

// Exchange moves each message of its source to every destination whose selector
// accepts it. Its JSON is stored, and is also how Keuss defines one.
type Exchange struct {
	Source       Queue           `json:"src"`
	Destinations []Route         `json:"dst"`
	Options      ExchangeOptions `json:"consumer"`
}

// Route is one destination of an exchange.
type Route struct {
	Queue
	// Selector is the text of a JavaScript function. If empty, it accepts everything.
	Selector string `json:"selector,omitempty"`
}

// ExchangeOptions say how an exchange reads its source. Zero is the default.
type ExchangeOptions struct {
	// Parallel is the number of loops that take messages. One keeps their order.
	Parallel int `json:"parallel,omitempty"`
	// Window is the most messages that all loops together hold leased.
	Window int `json:"wsize,omitempty"`
	// Reserve is only remembered: the source is always acked last.
	Reserve *bool `json:"reserve,omitempty"`
}

// WindowOrDefault returns the window that applies.
func (o ExchangeOptions) WindowOrDefault() int { return cmp.Or(o.Window, defaultWindow) }

// Check reports what is wrong with the options.
func (o ExchangeOptions) Check() error {
	if o.Parallel < 0 || o.Parallel > maxParallel {
		return mailbox.ErrInvalid.With("parallel must be from 1 to %d", maxParallel)
	}
	if o.Window < 0 || o.Window > maxWindow {
		return mailbox.ErrInvalid.With("wsize must be from 1 to %d", maxWindow)
	}
	return nil
}

// Check reports what is wrong with the route.
func (r Route) Check() error {
	_, err := r.compile()
	return cmp.Or(r.Queue.Check(), err)
}

// compile returns nil if there is no selector.
func (r Route) compile() (*selector.Selector, error) {
	if r.Selector == "" {
		return nil, nil
	}
	s, err := selector.Compile(r.Selector)
	if err != nil {
		return nil, mailbox.ErrInvalid.With("%v", err)
	}
	return s, nil
}

// Check reports why there can be no such exchange.
func (x Exchange) Check(id string) error {
	if err := cmp.Or(mailbox.CheckWord("exchange ID", id), at("src", x.checkSource()), at("consumer", x.Options.Check())); err != nil {
		return err
	}
	if n := len(x.Destinations); n == 0 || n > maxDestinations {
		return mailbox.ErrInvalid.With("dst must list from 1 to %d destinations", maxDestinations)
	}
	for i, route := range x.Destinations {
		if err := route.Check(); err != nil {
			return at(fmt.Sprint("dst ", i+1), err)
		}
	}
	return nil
}

func (x Exchange) checkSource() error {
	if x.Source.Name == tooManyHops {
		return mailbox.ErrInvalid.With("messages from %s would go back there for ever", tooManyHops)
	}
	return cmp.Or(x.Source.Check(), mailbox.CheckName(x.beside(tooManyHops)))
}

// encode checks a definition, and returns it as it is stored.
func (x Exchange) encode(id string) (json.RawMessage, error) {
	if err := x.Check(id); err != nil {
		return nil, err
	}
	return json.Marshal(x)
}

// compileExchange turns a stored definition into the plan that package exchange runs.
func compileExchange(id string, stored json.RawMessage) (exchange.Plan, error) {
	var x Exchange
	if err := json.Unmarshal(stored, &x); err != nil {
		return exchange.Plan{}, err
	}
	if err := x.Check(id); err != nil {
		return exchange.Plan{}, err
	}
	plan := exchange.Plan{
		Source: x.Source.Mailbox(), NoRoute: x.beside(noRoute), TooManyHops: x.beside(tooManyHops),
		Parallel: max(x.Options.Parallel, 1), Window: x.Options.WindowOrDefault(),
	}
	for _, route := range x.Destinations {
		s, _ := route.compile() // Check has passed it
		plan.Destinations = append(plan.Destinations, exchange.Destination{Mailbox: route.Mailbox(), Selector: s})
	}
	return plan, nil
}

// beside returns a mailbox in the source's namespace.
func (x Exchange) beside(name string) string { return Queue{x.Source.Namespace, name}.Mailbox() }

// mailboxes returns the source's name, then the destinations'.
func (x Exchange) mailboxes() []string {
	names := []string{x.Source.Mailbox()}
	for _, route := range x.Destinations {
		names = append(names, route.Mailbox())
	}
	return names
}

// at says in which part of a definition an error is.
func at(part string, err error) error {
	if e, ok := errors.AsType[*mailbox.Error](err); ok {
		return e.Code.With("%s: %s", part, e.Cause)
	}
	return err
}
