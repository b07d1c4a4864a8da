package routing

import (
	"context"
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

const redriveBatch = 256

// Redriven is the outcome of a redrive.
type Redriven struct {
	Moved int
	// Left counts the messages that stay, and Why is the reason for the first.
	Left int
	Why  error
}

// Redrive sends the ready dead letters of a local mailbox back where they came
// from, each in one atomic move, with a fresh count of deliveries. Those that
// have no origin, or whose origin refuses them, stay.
func (s *Session) Redrive(ctx context.Context, name string) (Redriven, error) {
	var result Redriven
	m, err := s.source(access.Take, name)
	if err != nil {
		return result, err
	}
	stats, err := m.Stats(ctx)
	if err != nil {
		return result, err
	}
	holder := s.router.mailboxes.NewHolder()
	// Going no further than what is here now ends a race with messages that die again.
	for after, budget := (mailbox.ID{}), stats.Ready; budget > 0; {
		if ctx.Err() != nil {
			return result, context.Cause(ctx)
		}
		letters, err := m.Claim(ctx, holder, after, min(budget, redriveBatch))
		if err != nil || len(letters) == 0 {
			return result, err
		}
		after, budget = letters[len(letters)-1].ID, budget-len(letters)
		for _, err := range s.revive(m, letters) {
			if err == nil {
				result.Moved++
			} else if result.Left++; result.Why == nil {
				result.Why = err
			}
		}
	}
	return result, nil
}

// revive moves claimed letters, and returns the outcome of each.
func (s *Session) revive(from handle.Mailbox, letters []mailbox.Delivery) []error {
	outcomes := make([]error, len(letters))
	routes := map[string]route{} // so that a missing origin is asked for once
	var wg sync.WaitGroup
	wg.Add(len(letters))
	for i, letter := range letters {
		settle := func(_ Receipt, err error) {
			how := mailbox.Settlement{ID: letter.ID, Verb: mailbox.Ack}
			if outcomes[i] = err; err != nil {
				how.Verb = mailbox.Return
			}
			from.Settle(how, func(error) { wg.Done() })
		}
		origin := letter.Headers.Get(mailbox.OriginHeader)
		if _, known := routes[origin]; !known {
			routes[origin] = s.routeBack(origin)
		}
		if back := routes[origin]; back.err != nil {
			settle(Receipt{}, back.err)
		} else {
			move := actors.Put{Messages: []*mailbox.Message{letter.Revived()}, Replaces: letters[i : i+1]}
			s.router.send(back.to, move, backpressure.Charge{}, direct, settle)
		}
	}
	wg.Wait()
	return outcomes
}

type route struct {
	to  []destination
	err error
}

// routeBack trusts nothing: a producer can write the origin header too.
func (s *Session) routeBack(origin string) (back route) {
	if origin == "" {
		return route{err: mailbox.ErrInvalid.With("the message has no %s header", mailbox.OriginHeader)}
	}
	if mailbox.IsSystem(origin) && origin != mailbox.Default {
		return route{err: errSystem(origin)}
	}
	if back.err = s.user.Check(access.Put, origin); back.err != nil {
		return back
	}
	back.to, back.err = s.router.resolve(context.Background(), Put{Mailbox: origin}, nil)
	return back
}
