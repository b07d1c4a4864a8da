package directory

import (
	"context"
	"time"

	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

const (
	// fetchAgainAfter is how long an answer to a fetch may take.
	fetchAgainAfter = 2 * time.Second
	// datagramChanges is the bytes of changes that fit in a datagram beside the largest wire.Member.
	datagramChanges = 700
	// repeatAfter is when the version is announced once more, in case a datagram was lost.
	repeatAfter = 400 * time.Millisecond
	// paceEach is the pause after an announcement, for each agent told. Changes
	// made meanwhile share the next one, so the rate of datagrams has a bound.
	paceEach = 200 * time.Microsecond
)

// Announce tells every live agent of each change, directly, until ctx ends.
// Passing a change from agent to agent would take more datagrams and most of a
// second, in which a publish would miss a new binding.
func (d *Directory) Announce(ctx context.Context) {
	var repeat <-chan time.Time
	for told := d.catalog.current(); ; {
		select {
		case <-d.catalog.touched:
			repeat = time.After(repeatAfter)
		case <-repeat:
		case <-ctx.Done():
			return
		}
		u, _ := d.catalog.since(told)
		told, u.Digest = u.Version, d.shared.Digest()
		size := 0
		for _, ch := range u.Changes {
			size += len(ch.Key) + 5
		}
		if size > datagramChanges {
			u.Changes = nil // they will fetch
		}
		agents := d.node.Members(true)
		d.node.Announce(u, agents...)
		time.Sleep(time.Duration(len(agents)) * paceEach)
	}
}

// Summary returns what another agent needs to tell whether it is behind.
func (d *Directory) Summary() *wire.Update {
	return &wire.Update{Version: d.catalog.current(), Digest: d.shared.Digest()}
}

// PeerChanged fetches the catalog of an agent that has arrived, and drops the routes of one that is forgotten.
func (d *Directory) PeerChanged(now membership.Peer) {
	p := d.peers[now.Identity]
	if p == nil {
		p = &peer{keys: map[string]struct{}{}}
	}
	before := p.Peer
	if now.State == membership.Unknown {
		d.apply(p, nil, true)
	}
	d.mu.Lock()
	if p.Peer, d.peers[now.Identity] = now, p; now.State == membership.Unknown {
		delete(d.peers, now.Identity)
	}
	d.mu.Unlock()

	if now.Boot != before.Boot {
		p.latest = 0
	}
	// A fetch that has no answer yet went with the old link.
	p.wantShared, p.fetchedAt = p.wantShared || !p.fetchedAt.IsZero(), time.Time{}
	if now.State != membership.Alive {
		d.answered(p, d.search.round)
	} else if before.State != membership.Alive || now.Boot != before.Boot {
		d.fetch(p, 0)
	}
}

// Tick repeats the fetches that have had no answer.
func (d *Directory) Tick() {
	for _, p := range d.peers {
		if p.State == membership.Alive && (p.behind() || !p.fetchedAt.IsZero()) {
			d.fetchUnlessWaiting(p)
		}
	}
}

func (p *peer) behind() bool { return p.synced != p.Boot || p.version < p.latest || p.wantShared }

func (d *Directory) fetch(p *peer, round uint64) {
	p.fetchedAt, p.wantShared = time.Now(), false
	d.node.Send(p.Peer, &wire.Envelope{Fetch: &wire.Fetch{Boot: p.synced, Version: p.version, Digest: d.shared.Digest(), Round: round}})
}

func (d *Directory) fetchUnlessWaiting(p *peer) {
	if time.Since(p.fetchedAt) > fetchAgainAfter {
		d.fetch(p, 0)
	}
}

// Answer sends another agent what it has asked for.
func (d *Directory) Answer(from wire.Member, f *wire.Fetch) {
	u, complete := d.catalog.since(f.Version)
	if !complete || f.Boot != d.node.Self().Boot {
		u = d.catalog.whole()
	}
	if u.Fetched, u.Round, u.Digest = true, f.Round, d.shared.Digest(); u.Digest != f.Digest {
		u.Shared = d.shared.Entries()
	}
	d.node.Reply(from, &wire.Envelope{Update: u})
}

// Learn takes in an agent's update, which may come late, twice or out of order.
// It returns the names of that agent's mailboxes that have gone.
func (d *Directory) Learn(identity string, u *wire.Update) (gone []string) {
	p := d.peers[identity]
	p.latest = max(p.latest, u.Version)
	missed, inStep := u.Version-p.version, p.synced == p.Boot
	switch {
	case inStep && u.Version <= p.version:
	case u.Whole:
		gone = d.apply(p, u.Changes, true)
		p.synced, p.version = p.Boot, u.Version
	case inStep && missed <= uint64(len(u.Changes)):
		gone = d.apply(p, u.Changes[len(u.Changes)-int(missed):], false)
		p.version = u.Version
	}
	if err := d.shared.Merge(u.Shared); err != nil {
		d.log.Warn("another agent sent a malformed definition", "name", p.Name, "error", err)
	}

	if u.Fetched {
		p.fetchedAt = time.Time{}
	}
	// Digests that differ do not say who is behind. After a fetch it is the other.
	digest := d.shared.Digest()
	if u.Digest != digest && u.Fetched {
		d.node.Announce(&wire.Update{Digest: digest}, p.Member)
	}
	if p.wantShared = p.wantShared || u.Digest != digest && !u.Fetched; p.behind() {
		d.fetchUnlessWaiting(p)
	}
	d.answered(p, u.Round)
	return gone
}
