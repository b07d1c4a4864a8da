package cluster

import (
	"slices"
	"time"
)

// searchFor is how long a round waits for an agent that does not answer.
const searchFor = time.Second

// Search is Holders for a mailbox that no agent is known to have: it asks the
// live agents first, so a mailbox that was declared a moment ago is found.
func (c *Cluster) Search(name string) []Route {
	q := &question{name, make(chan struct{})}
	c.post(q)
	select {
	case <-q.answered:
	case <-c.ctx.Done():
	}
	return c.Holders(name, nil)
}

type question struct {
	name     string
	answered chan struct{}
}

// search asks in rounds, which questions share, so a flood of puts to a wrong
// name is no flood between agents. A question waits for a round that began after it.
type search struct {
	round         uint64
	silent        map[*peer]bool // in this round; nil between rounds
	asked, queued []*question
}

func (q *question) happen(r *router) {
	r.search.queued = append(r.search.queued, q)
	r.search.proceed(r)
}

type roundOver uint64

func (round roundOver) happen(r *router) {
	if s := &r.search; uint64(round) == s.round {
		s.silent = nil
		s.proceed(r)
	}
}

// answered is called for any news of a peer. round is 0 unless it answers one.
func (s *search) answered(r *router, p *peer, round uint64) {
	if round == s.round {
		delete(s.silent, p)
	}
	s.proceed(r)
}

func (s *search) proceed(r *router) {
	found := func(q *question) bool {
		known := len(r.directory.byName[q.name]) > 0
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
		s.begin(r)
	}
}

func (s *search) begin(r *router) {
	s.round++
	s.silent = map[*peer]bool{}
	for _, p := range r.directory.peers {
		if p.state == Alive {
			s.silent[p] = true
			r.fetch(p, s.round)
		}
	}
	over := roundOver(s.round)
	time.AfterFunc(searchFor, func() { r.post(over) })
}
