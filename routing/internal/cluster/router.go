package cluster

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const (
	// vouchWithin is how long an agent that has been heard from counts as alive
	// without memberlist's word. Only memberlist would notice its death.
	vouchWithin = 10 * time.Second
	// fetchAgainAfter is how long an answer to a fetch may take.
	fetchAgainAfter = 2 * time.Second
)

// router is the actor that other agents talk to.
type router struct {
	*Cluster
	search search
}

// event is a message to the router.
type event interface{ happen(r *router) }

func (r *router) Receive(ctx actor.Context) {
	<-r.started
	if r.members == nil {
		return
	}
	switch message := ctx.Message().(type) {
	case *wrapperspb.BytesValue:
		if e := r.decode(message.GetValue()); e != nil {
			e.happen(r)
		}
	case event:
		message.happen(r)
	}
}

func (r *router) send(p *peer, e *envelope) {
	e.From, e.To = r.self, p.Identity
	r.transport.send(p.link, e)
}

type memberChanged struct {
	who   card
	alive bool
}

func (m memberChanged) happen(r *router) {
	p := r.directory.peers[m.who.Identity]
	switch current := p != nil && p.Boot == m.who.Boot; {
	case m.who.Identity == r.self.Identity:
		if m.alive && m.who.Boot > r.self.Boot {
			r.Log.Error("another agent runs on a copy of this data directory; stop one of the two", "address", m.who.Gossip)
		}
	case !m.alive:
		if current && p.state == Alive {
			r.setState(p, p.card, Dead)
		}
	case current && p.state == Left: // gossip that is older than its goodbye
	case current && p.state == Alive:
		p.vouchedBy = time.Time{}
	case p == nil || m.who.Boot > p.Boot || p.state == Dead:
		r.welcome(p, m.who)
	}
}

// welcome takes in a run of an agent that may be new.
func (r *router) welcome(p *peer, who card) *peer {
	if p == nil {
		p = &peer{keys: map[string]struct{}{}}
	}
	if p.Boot != who.Boot {
		p.latest = 0
	}
	p.vouchedBy = time.Time{}
	r.setState(p, who, Alive)
	r.fetch(p, 0)
	return p
}

func (r *router) setState(p *peer, who card, state State) {
	if state != p.state || who.Boot != p.Boot {
		r.Log.Info("agent "+string(state), "name", who.Name, "address", who.Gossip)
	}
	old := p.link
	r.directory.update(p, who, state)
	p.wantShared, p.fetchedAt = p.wantShared || !p.fetchedAt.IsZero(), time.Time{}
	if old != "" {
		r.transport.drop(old)
	}
	r.wakeCourier(p.Identity)
	if state != Alive {
		r.search.answered(r, p, r.search.round)
	}
}

func (r *router) relink(p *peer) { r.setState(p, p.card, p.state) }

type linkLost struct{ address string }

func (l linkLost) happen(r *router) {
	for _, p := range r.directory.peers {
		if p.link == link(l.address) {
			r.relink(p)
		}
	}
}

type tick struct{}

func (tick) happen(r *router) {
	for _, p := range r.directory.peers {
		switch {
		case p.state != Alive: // it may have been alive here when it was forgotten
			forgotten(p.Identity).happen(r)
		case !p.vouchedBy.IsZero() && time.Now().After(p.vouchedBy):
			if p.vouchedBy = (time.Time{}); !r.isMember(p.card) { // it may have joined before it was welcome
				r.setState(p, p.card, Dead)
			}
		case p.behind() || !p.fetchedAt.IsZero():
			r.fetchUnlessWaiting(p)
		}
	}
}

func (e *envelope) happen(r *router) {
	if e.From.Identity == r.self.Identity || e.From.Identity == "" || e.To != "" && e.To != r.self.Identity {
		return
	}
	p := r.directory.peers[e.From.Identity]
	// Its own word comes before the gossip. A restore can set its clock, and so its Boot, back.
	if p == nil || e.From.Boot > p.Boot || e.From.Boot < p.Boot && p.state != Alive && r.isMember(e.From) {
		p = r.welcome(p, e.From)
		p.vouchedBy = time.Now().Add(vouchWithin)
	}
	switch {
	case e.From.Boot != p.Boot: // from a run that has ended
	case e.News != nil:
		r.learn(p, e.News)
	case e.Fetch != nil:
		r.send(p, &envelope{News: r.report(e.Fetch)})
	case e.Shipment != nil:
		r.receive(p.Identity, e.Shipment)
	case e.Result != nil:
		if k := r.existingCourier(p.Identity); k != nil {
			k.takeResult(e.Result)
		}
	}
}

func (p *peer) behind() bool { return p.synced != p.Boot || p.version < p.latest || p.wantShared }

func (r *router) fetch(p *peer, round uint64) {
	p.fetchedAt, p.wantShared = time.Now(), false
	r.send(p, &envelope{Fetch: &fetch{Boot: p.synced, Version: p.version, Digest: r.Shared.Digest(), Round: round}})
}

func (r *router) fetchUnlessWaiting(p *peer) {
	if time.Since(p.fetchedAt) > fetchAgainAfter {
		r.fetch(p, 0)
	}
}

// report answers a fetch.
func (r *router) report(f *fetch) *news {
	n, complete := r.Catalog.since(f.Version)
	if !complete || f.Boot != r.self.Boot {
		n = r.Catalog.whole()
	}
	if n.Fetched, n.Round, n.Digest = true, f.Round, r.Shared.Digest(); n.Digest != f.Digest {
		n.Shared = r.Shared.Entries()
	}
	return n
}

// learn takes in news, which may come late, twice or out of order.
func (r *router) learn(p *peer, n *news) {
	if n.Leaving {
		r.setState(p, p.card, Left)
		return
	}
	p.latest = max(p.latest, n.Version)
	missed, inStep := n.Version-p.version, p.synced == p.Boot
	var gone []string
	switch {
	case inStep && n.Version <= p.version:
	case n.Whole:
		gone = r.directory.apply(p, n.Changes, true)
		p.synced, p.version = p.Boot, n.Version
	case inStep && missed <= uint64(len(n.Changes)):
		gone = r.directory.apply(p, n.Changes[len(n.Changes)-int(missed):], false)
		p.version = n.Version
	}
	r.retireOutboxes(p.Identity, gone)
	if err := r.Shared.Merge(n.Shared); err != nil {
		r.Log.Warn("another agent sent a malformed definition", "name", p.Name, "error", err)
	}

	if n.Fetched {
		p.fetchedAt = time.Time{}
	}
	// Digests that differ do not say who is behind. After a fetch it is the other.
	digest := r.Shared.Digest()
	if n.Digest != digest && n.Fetched {
		r.tell(&news{Digest: digest}, p.card)
	}
	if p.wantShared = p.wantShared || n.Digest != digest && !n.Fetched; p.behind() {
		r.fetchUnlessWaiting(p)
	}
	r.search.answered(r, p, n.Round)
}
