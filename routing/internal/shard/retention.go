package shard

import (
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/tracker"
)

// retention says how many bytes of applied entries a log keeps. A follower that
// needs an older entry gets a snapshot instead.
type retention struct {
	// busy is what any member keeps while entries are coming, so that as leader it
	// could serve a follower that is a little behind. idle is what it keeps after idleAfter.
	busy, idle int
	// absent is the most that a leader keeps for a follower that does not answer or has
	// stalled, so that a holder that is dead or full does not fill the others' disks.
	absent int
	// active is the most that a leader keeps for one that is catching up, or getting a snapshot.
	active int
	// cached is the most that a leader also keeps in memory.
	cached int
}

var defaultRetention = retention{busy: 2 << 20, idle: 64 << 10, absent: 8 << 20, active: 256 << 20, cached: 2 << 20}

const (
	idleAfter = 10 * time.Second
	// stalledAfter is how long a follower that lacks entries may take in none, and still count as catching up.
	stalledAfter = 10 * time.Second
)

// advance is when a follower last got further, lacked nothing, or was being sent a snapshot.
type advance struct {
	match uint64
	at    Time
}

func (r *Replica) noteAdvances(now Time) {
	r.node.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
		last, known := r.leader.advanced[id]
		if !known || p.Match != last.match || p.Match >= r.log.state.Applied.Index || p.State == tracker.StateSnapshot {
			r.leader.advanced[id] = advance{p.Match, now}
		}
	})
}

// trimLog drops what nobody is likely to need, from memory and from the disk.
func (r *Replica) trimLog(now Time) {
	l, keep := r.log, r.retention.busy
	if now-r.appliedAt > idleAfter {
		keep = r.retention.idle
	}
	if len(l.cached) == 0 && l.bytes <= 2*keep {
		return
	}
	var followers []Follower
	if r.leader != nil {
		followers = r.followers(now)
	}
	delivered := l.state.Applied.Index
	for _, f := range followers {
		if f.Active {
			delivered = min(delivered, f.match)
		}
	}
	l.evict(delivered, r.retention.cached)

	// Waiting until the log has doubled keeps the range deletions few.
	if l.bytes <= 2*keep {
		return
	}
	through := min(l.indexLeaving(keep), l.state.Applied.Index)
	for _, f := range followers {
		// A holder answers nothing while it installs a snapshot, and then needs every entry since.
		limit, catchingUp := r.retention.absent, f.filling || f.Active && !f.stalled
		if catchingUp {
			limit = r.retention.active
		}
		if l.bytes <= limit || catchingUp {
			through = min(through, max(f.match, l.indexLeaving(limit)))
		}
	}
	if through > l.state.Truncated.Index {
		l.truncate(through)
		r.host.Apply(nil, l.state)
	}
}
