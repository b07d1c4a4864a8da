package routing

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// A redrive moves this many messages at a time, and those that are chosen by ID
// also once they take this many bytes.
const (
	redriveBatch = 256
	redriveBytes = 4 << 20
)

// Redrive says which dead letters to move, and where. The zero Redrive sends all
// that are ready back where they came from.
type Redrive struct {
	// IDs, unless nil, are the only messages to move.
	IDs []mailbox.ID
	// Max, unless zero, is the most messages to move.
	Max int
	// To, unless empty, is the mailbox that gets them all, whatever their origin.
	To string
	// Restamp makes each message new: its Timestamp is the time of its move, and it has no NotBefore.
	Restamp bool
}

// Redriven is the outcome of a redrive.
type Redriven struct {
	Moved int
	// Left counts the messages that could not be moved, and Why is the reason for the first.
	Left int
	Why  error
}

// Redrive sends the ready dead letters of a mailbox back where they came from,
// each in one atomic move (unless from a replicated mailbox to a local one),
// with a fresh count of deliveries. Those that have no origin, or whose origin refuses them, stay.
func (s *Session) Redrive(ctx context.Context, name string) (Redriven, error) {
	return s.RedriveSome(ctx, name, Redrive{})
}

// RedriveSome is Redrive with a choice of messages and of their destination. An ID
// that is leased, delayed or not in the mailbox counts as left.
func (s *Session) RedriveSome(ctx context.Context, name string, which Redrive) (Redriven, error) {
	from, err := s.source(access.Take, name)
	if err != nil {
		return Redriven{}, err
	}
	switch limit := s.router.config.Limits.BatchMessages; {
	case which.Max < 0:
		return Redriven{}, mailbox.ErrInvalid.With("a redrive's maximum is negative")
	case len(which.IDs) > limit:
		return Redriven{}, mailbox.ErrInvalid.With("a redrive takes at most %d IDs (-max-batch-messages)", limit)
	case which.To == name:
		return Redriven{}, mailbox.ErrInvalid.With("%q cannot be redriven to itself", name)
	case which.To != "":
		if _, err := s.redriveTarget(ctx, which.To); err != nil {
			return Redriven{}, err
		}
	}
	if which.Max == 0 {
		which.Max = math.MaxInt
	}
	r := &redriver{Redrive: which, session: s, from: from, holder: s.router.mailboxes.NewHolder()}
	defer from.Release(r.holder, nil) // a claim whose answer was lost may have left leases
	if which.IDs != nil {
		err = r.moveChosen(ctx)
	} else {
		err = r.moveReady(ctx)
	}
	return r.result, err
}

// redriveTarget checks a name as that of any put, since a producer can write the origin header too.
func (s *Session) redriveTarget(ctx context.Context, name string) ([]destination, error) {
	if name == "" {
		return nil, mailbox.ErrInvalid.With("the message has no %s header", mailbox.OriginHeader)
	}
	if mailbox.IsReserved(name) {
		return nil, errSystem(name)
	}
	if err := s.user.Check(access.Put, name); err != nil {
		return nil, err
	}
	return s.router.resolve(ctx, Put{Mailbox: name}, nil)
}

// redriver is a redrive in progress.
type redriver struct {
	Redrive
	session *Session
	from    handle.Mailbox
	holder  mailbox.Holder
	result  Redriven
}

// moveReady goes through the mailbox in order. It stops after as many messages as
// were ready at its start, or those that die again could keep it going for ever.
func (r *redriver) moveReady(ctx context.Context) error {
	stats, err := r.from.Stats(ctx)
	if err != nil {
		return err
	}
	for after, unseen := (mailbox.ID{}), stats.Ready; unseen > 0 && r.result.Moved < r.Max; {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		letters, err := r.from.Claim(ctx, r.holder, after, min(unseen, redriveBatch, r.Max-r.result.Moved))
		if err != nil || len(letters) == 0 {
			return err
		}
		after, unseen = letters[len(letters)-1].ID, unseen-len(letters)
		r.move(ctx, letters)
	}
	return nil
}

// moveChosen goes through the IDs in the order given, each once.
func (r *redriver) moveChosen(ctx context.Context) error {
	var letters []mailbox.Delivery
	defer func() { r.move(ctx, letters) }() // on every way out, since they are claimed
	seen, bytes := map[mailbox.ID]bool{}, 0
	for _, id := range r.IDs {
		if len(letters) == min(redriveBatch, r.Max-r.result.Moved) || bytes >= redriveBytes {
			r.move(ctx, letters)
			letters, bytes = nil, 0
		}
		if ctx.Err() != nil || r.result.Moved == r.Max {
			return context.Cause(ctx)
		}
		if seen[id] {
			continue
		}
		seen[id] = true
		switch letter, err := r.from.ClaimID(ctx, r.holder, id); {
		case err == nil:
			letters, bytes = append(letters, letter), bytes+letter.Size()
		case errors.Is(err, mailbox.ErrNoMessage) || errors.Is(err, mailbox.ErrInUse):
			r.count(err)
		default:
			return err
		}
	}
	return nil
}

// move sends claimed letters on, and ends each claim: with an ack, or by returning the letter.
func (r *redriver) move(ctx context.Context, letters []mailbox.Delivery) {
	type target struct {
		to  []destination
		err error
	}
	targets := map[string]target{} // so that the other agents are asked for a missing one only once
	outcomes := make([]error, len(letters))
	var settled sync.WaitGroup
	settled.Add(len(letters))
	for i, letter := range letters {
		twoWrites := false
		settle := func(_ Receipt, err error) {
			how := mailbox.Settlement{ID: letter.ID, Verb: mailbox.Ack, Token: letter.Token}
			if outcomes[i] = err; err != nil {
				how.Verb = mailbox.Return
			}
			r.from.Settle(how, func(failure error) {
				if err == nil && twoWrites && !errors.Is(failure, mailbox.ErrNoMessage) {
					outcomes[i] = failure // If the ack fails, the letter is in both mailboxes.
				}
				settled.Done()
			})
		}
		name := r.To
		if name == "" {
			name = letter.Headers.Get(mailbox.OriginHeader)
		}
		t, known := targets[name]
		if !known {
			t.to, t.err = r.session.redriveTarget(ctx, name)
			targets[name] = t
		}
		if t.err != nil {
			settle(Receipt{}, t.err)
			continue
		}
		revived := letter.Revived()
		if now := time.Now().UTC(); r.Restamp {
			revived.Timestamp, revived.NotBefore = now, time.Time{}
		} else if revived.NotBefore.After(now) && !mailbox.IsSystem(r.from.Name()) {
			revived.NotBefore = now // It was ready, so that delay is over, whatever this wall clock says.
		}
		put := actors.Put{Messages: []*mailbox.Message{revived}, Replaces: letters[i : i+1]}
		if twoWrites = isReplicated(r.from) && !isReplicated(t.to[0].mailbox); twoWrites {
			// No one write can reach both, so a key keeps a second try from storing it twice.
			put.Replaces, put.IdempotencyKey = nil, letter.ID.String()
		}
		r.session.router.send(t.to, put, backpressure.Charge{}, direct, settle)
	}
	settled.Wait()
	for _, err := range outcomes {
		r.count(err)
	}
}

func (r *redriver) count(outcome error) {
	if outcome == nil {
		r.result.Moved++
	} else if r.result.Left++; r.result.Why == nil {
		r.result.Why = outcome
	}
}
