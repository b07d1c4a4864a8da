package actors

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
)

// maxStreams is how many streams of one Sender a mailbox keeps positions for.
const maxStreams = 32

// Position is a batch's place in a stream of batches that must each be stored
// once, and in order. The mailbox stores Last with the batch.
type Position struct {
	Stream string
	// After is the Last of the batch before, or 0 if that one is settled.
	After, Last uint64
}

// The outcomes of a Put with a Position that is not the next.
var (
	ErrStoredBefore = errors.New("the batch was stored before")
	ErrOutOfTurn    = errors.New("the batch before this one was not stored")
)

// ledgerKey is the name of the put's stream among the ledger's positions.
func (p *Put) ledgerKey() string {
	if p.Sender == "" {
		return p.From.Stream
	}
	return p.Sender + "/" + p.From.Stream
}

// checkPosition reports why a batch is not the next of its stream.
func (c *core) checkPosition(put *Put) error {
	from := put.From
	at, known := c.ledger.Positions[put.ledgerKey()]
	if !known {
		at = c.ledger.Positions[from.Stream] // Format 1 stored no senders.
	}
	switch {
	case from.Last <= at:
		return ErrStoredBefore
	case from.After > at:
		return ErrOutOfTurn
	}
	return nil
}

// advancePosition notes that a batch is stored. The next submit writes it.
func (c *core) advancePosition(put *Put) {
	key := put.ledgerKey()
	if _, known := c.ledger.Positions[key]; !known && put.Sender != "" {
		c.evictStream(put.Sender)
	}
	c.setPosition(key, put.From.Last)
}

func (c *core) setPosition(key string, position uint64) {
	if c.ledger.Positions == nil {
		c.ledger.Positions = map[string]uint64{}
	}
	c.ledger.Positions[key] = position
	if !slices.Contains(c.advanced, key) {
		c.advanced = append(c.advanced, key)
	}
}

// evictStream forgets the sender's stream with the lowest position, if it has maxStreams.
func (c *core) evictStream(sender string) {
	positions, prefix := c.ledger.Positions, sender+"/"
	lowest, streams := "", 0
	for key, at := range positions {
		if strings.HasPrefix(key, prefix) {
			if streams++; streams == 1 || at < positions[lowest] {
				lowest = key
			}
		}
	}
	if streams >= maxStreams {
		delete(positions, lowest)
		c.advanced = slices.DeleteFunc(c.advanced, func(key string) bool { return key == lowest })
		c.writes().DeletePosition(c.mailbox.number, lowest)
	}
}

// Positions returns how far each stream has been stored, for another mailbox's AdoptPositions.
// It waits for their sync, or a batch that a crash has lost would count as stored there.
func (m *Mailbox) Positions(ctx context.Context) (map[string]uint64, error) {
	return askSynced(ctx, m, func(c *core) map[string]uint64 { return maps.Clone(c.ledger.Positions) })
}

// AdoptPositions makes the batches that another mailbox has stored count as stored here.
func (m *Mailbox) AdoptPositions(positions map[string]uint64, done func(error)) {
	q := &query{reply: reply{done}}
	q.run = func(c *core) {
		for key, position := range positions {
			c.setPosition(key, max(position, c.ledger.Positions[key]))
		}
		q.await(c)
	}
	m.send(q)
}
