package routing

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/exchange"
)

// DefineExchange creates or replaces an exchange, for the configuration file.
// One that is stopped stays so, and one that is unchanged is not written again.
// It declares no mailbox: the agent may not have heard yet who has which.
func (r *Router) DefineExchange(ctx context.Context, id string, x Exchange) error {
	stored, err := x.encode(id)
	if err != nil {
		return err
	}
	if err := r.exchanges.Define(id, stored); err != nil {
		return err
	}
	return r.durable(ctx)
}

// CreateExchange creates and starts an exchange on every agent. It declares here
// those of its mailboxes that no agent has.
func (s *Session) CreateExchange(ctx context.Context, id string, x Exchange) error {
	return s.editExchanges(ctx, "create an exchange", func(exchanges *exchange.Manager) error {
		stored, err := x.encode(id)
		if err != nil {
			return err
		}
		return exchanges.Create(id, stored, func() error {
			for _, name := range x.mailboxes() {
				if _, err := s.router.resolve(ctx, Put{Mailbox: name, Create: true}, nil); err != nil {
					return err
				}
			}
			return nil
		})
	})
}

// StopExchange stops or starts an exchange on every agent. Once it has stopped
// one, this agent takes no further message for it.
func (s *Session) StopExchange(ctx context.Context, id string, stopped bool) error {
	return s.editExchanges(ctx, "change an exchange", func(exchanges *exchange.Manager) error { return exchanges.SetStopped(id, stopped) })
}

// DeleteExchange deletes an exchange on every agent. Its mailboxes stay.
func (s *Session) DeleteExchange(ctx context.Context, id string) error {
	return s.editExchanges(ctx, "change an exchange", func(exchanges *exchange.Manager) error { return exchanges.Delete(id) })
}

// editExchanges makes a change for an administrator, and waits for its sync.
func (s *Session) editExchanges(ctx context.Context, action string, change func(*exchange.Manager) error) error {
	if err := s.CheckAdmin(action); err != nil {
		return err
	}
	if err := change(s.router.exchanges); err != nil {
		return err
	}
	return s.router.durable(ctx)
}

// ExchangeStatus is an exchange's definition, and what it is doing on this agent.
type ExchangeStatus struct {
	ID string
	Exchange
	Stopped bool
	// Instance is new each time that this agent loads the definition.
	Instance string
	// Waiting has the loops that wait for a message, and Leased the messages
	// that are being moved, each with the time since when.
	Waiting map[string]time.Time
	Leased  map[mailbox.ID]time.Time
	// SelectorFailures and LastError date from the same time as Instance.
	SelectorFailures uint64
	LastError        string
}

// Exchanges returns the exchanges all of whose mailboxes the user may use, by ID.
func (s *Session) Exchanges() []ExchangeStatus {
	var list []ExchangeStatus
	for _, status := range s.router.exchanges.Statuses() {
		if shown, visible := s.showExchange(status); visible {
			list = append(list, shown)
		}
	}
	return list
}

// Exchange returns one of Exchanges, or ErrNotFound.
func (s *Session) Exchange(id string) (ExchangeStatus, error) {
	if status, found := s.router.exchanges.Status(id); found {
		if shown, visible := s.showExchange(status); visible {
			return shown, nil
		}
	}
	return ExchangeStatus{}, exchange.NotFound(id)
}

// showExchange returns a status in its public form, and whether the user may see it.
func (s *Session) showExchange(status exchange.Status) (_ ExchangeStatus, visible bool) {
	var x Exchange
	_ = json.Unmarshal(status.Definition, &x) // It runs, so compileExchange has read it.
	return ExchangeStatus{
		ID: status.ID, Exchange: x, Stopped: status.Stopped, Instance: status.Instance,
		Waiting: status.Waiting, Leased: status.Leased, SelectorFailures: status.SelectorFailures, LastError: status.LastError,
	}, !slices.ContainsFunc(x.mailboxes(), func(name string) bool { return !s.user.Has(access.See, name) })
}
