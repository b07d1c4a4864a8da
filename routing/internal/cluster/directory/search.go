package directory

import (
	"context"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
)

// searchFor is how long a round waits for an agent that does not answer.
const searchFor = time.Second

// Search is Holders for a mailbox that no agent is known to have: it asks the
// live agents first, so a mailbox that was declared a moment ago is found.
func (d *Directory) Search(ctx context.Context, name string) []Route {
	q := &query{name, make(chan struct{})}
	d.node.Post(func() {
		d.search.queued = append(d.search.queued, q)
		d.advanceSearch()
	})
	select {
	case <-q.answered:
	case <-ctx.Done():
	}
	return d.Holders(name, nil)
}

// query is one call of Search.
type query struct {
	name     string
	answered chan struct{}
}

// search is the queries in progress. They share rounds of fetches, so a flood of puts
// to a wrong name is no flood between agents. A query waits for a round that began after it.
type search struct {
	round         uint64
	silent        map[*peer]bool // in this round; nil between rounds
	asked, queued []*query
}

// answered is called for any update from a peer. round is 0 unless it answers one.
func (d *Directory) answered(p *peer, round uint64) {
	if round == d.search.round {
		delete(d.search.silent, p)
	}
	d.advanceSearch()
}

// advanceSearch ends the queries that have their answer, and begins a round if others need one.
func (d *Directory) advanceSearch() {
	s := &d.search
	found := func(q *query) bool {
		known := len(d.byName[q.name]) > 0
		if known {
			close(q.answered)
		}
		return known
	}
	s.asked, s.queued = slices.DeleteFunc(s.asked, found), slices.DeleteFunc(s.queued, found)
	for len(s.silent) == 0 || len(s.asked) == 0 {
		for _, q := range s.asked {
			close(q.answered)
		}
		if s.asked, s.queued, s.silent = s.queued, nil, nil; len(s.asked) == 0 {
			return
		}
		d.beginRound()
	}
}

func (d *Directory) beginRound() {
	s := &d.search
	s.round++
	s.silent = map[*peer]bool{}
	for _, p := range d.peers {
		if p.State == membership.Alive {
			s.silent[p] = true
			d.fetch(p, s.round)
		}
	}
	round := s.round
	time.AfterFunc(searchFor, func() { d.node.Post(func() { d.endRound(round) }) })
}

func (d *Directory) endRound(round uint64) {
	if round == d.search.round {
		d.search.silent = nil
		d.advanceSearch()
	}
}
