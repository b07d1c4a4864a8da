package routing

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
)

func (xs *exchanges) exists(id string) bool {
	return len(xs.router.shared.Get(exchangePrefix+definedKind+id)) > 0
}

// write leaves a key alone if it has the value already, unless forced.
func (xs *exchanges) write(key string, value json.RawMessage, force bool) error {
	key = exchangePrefix + key
	if !force && bytes.Equal(xs.router.shared.Get(key), value) {
		return nil
	}
	return xs.router.shared.Update(key, func(json.RawMessage) (json.RawMessage, error) { return value, nil })
}

// edit makes a change, and waits for its sync.
func (xs *exchanges) edit(ctx context.Context, change func() error) error {
	xs.edits.Lock()
	err := change()
	xs.edits.Unlock()
	if err != nil {
		return err
	}
	return xs.router.durable(ctx)
}

// DefineExchange creates or replaces an exchange, for the configuration file.
// One that is stopped stays so, and one that is unchanged is not written again.
// It declares no mailbox: the agent may not have heard yet who has which.
func (r *Router) DefineExchange(ctx context.Context, id string, x Exchange) error {
	stored, err := x.encode(id)
	if err != nil {
		return err
	}
	return r.exchanges.edit(ctx, func() error { return r.exchanges.write(definedKind+id, stored, false) })
}

func (x Exchange) encode(id string) (json.RawMessage, error) {
	if err := x.Check(id); err != nil {
		return nil, err
	}
	return json.Marshal(x)
}

// CreateExchange creates and starts an exchange on every agent. It declares here
// those of its mailboxes that no agent has.
func (s *Session) CreateExchange(ctx context.Context, id string, x Exchange) error {
	if err := s.CheckAdmin("create an exchange"); err != nil {
		return err
	}
	stored, err := x.encode(id)
	if err != nil {
		return err
	}
	xs := s.router.exchanges
	return xs.edit(ctx, func() error {
		if xs.exists(id) {
			return mailbox.ErrExists.With("there is an exchange %q", id)
		}
		for _, name := range x.mailboxes() {
			if _, err := s.router.resolve(Put{Mailbox: name, Create: true}, nil); err != nil {
				return err
			}
		}
		if err := xs.write(stoppedKind+id, nil, false); err != nil {
			return err
		}
		return xs.write(definedKind+id, stored, true)
	})
}

// StopExchange stops or starts an exchange on every agent. Once it has stopped
// one, this agent takes no further message for it.
func (s *Session) StopExchange(ctx context.Context, id string, stopped bool) error {
	var value json.RawMessage
	if stopped {
		value = json.RawMessage("true")
	}
	// Forced, so that it wins over an earlier change that has not arrived yet.
	return s.editExchange(ctx, id, func(xs *exchanges) error { return xs.write(stoppedKind+id, value, true) })
}

// DeleteExchange deletes an exchange on every agent. Its mailboxes stay.
func (s *Session) DeleteExchange(ctx context.Context, id string) error {
	return s.editExchange(ctx, id, func(xs *exchanges) error {
		if err := xs.write(definedKind+id, nil, true); err != nil {
			return err
		}
		return xs.write(stoppedKind+id, nil, false)
	})
}

func (s *Session) editExchange(ctx context.Context, id string, change func(*exchanges) error) error {
	if err := s.CheckAdmin("change an exchange"); err != nil {
		return err
	}
	xs := s.router.exchanges
	return xs.edit(ctx, func() error {
		if !xs.exists(id) {
			return errNoExchange(id)
		}
		return change(xs)
	})
}

func errNoExchange(id string) error {
	return mailbox.ErrNotFound.With("there is no exchange %.255q", id)
}

// Exchanges returns the exchanges all of whose mailboxes the user may use, by ID.
func (s *Session) Exchanges() []ExchangeStatus {
	xs := s.router.exchanges
	xs.mu.Lock()
	all := maps.Clone(xs.byID)
	xs.mu.Unlock()
	var list []ExchangeStatus
	for _, id := range slices.Sorted(maps.Keys(all)) {
		if x := all[id]; x.visibleTo(s.user) {
			list = append(list, x.status())
		}
	}
	return list
}

// Exchange returns one of Exchanges, or ErrNotFound.
func (s *Session) Exchange(id string) (ExchangeStatus, error) {
	xs := s.router.exchanges
	xs.mu.Lock()
	x := xs.byID[id]
	xs.mu.Unlock()
	if x == nil || !x.visibleTo(s.user) {
		return ExchangeStatus{}, errNoExchange(id)
	}
	return x.status(), nil
}
