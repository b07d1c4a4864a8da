package shard

import "time"

// Retention says how many bytes of applied entries a log keeps. A follower that
// needs an older entry gets a snapshot instead.
type Retention struct {
	// Busy is what any member keeps while entries are coming, so that as leader it
	// could serve a follower that is a little behind. Idle is what it keeps after idleAfter.
	Busy, Idle int
	// Absent is the most that a leader keeps for a follower that does not answer,
	// so that a dead holder does not fill the others' disks.
	Absent int
	// Active is the most that a leader keeps for one that is catching up, or getting a snapshot.
	Active int
	// Cached is the most that a leader also keeps in memory.
	Cached int
}

// DefaultRetention is for real holders.
var DefaultRetention = Retention{Busy: 2 << 20, Idle: 64 << 10, Absent: 8 << 20, Active: 256 << 20, Cached: 2 << 20}

const idleAfter = 10 * time.Second

// trimLog drops what nobody is likely to need, from memory and from the disk.
func (r *Replica) trimLog(now Time) {
	l, keep := r.log, r.retention.Busy
	if now-r.appliedAt > idleAfter {
		keep = r.retention.Idle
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
	l.evict(delivered, r.retention.Cached)

	// Waiting until the log has doubled keeps the range deletions few.
	if l.bytes <= 2*keep {
		return
	}
	through := min(l.indexLeaving(keep), l.state.Applied.Index)
	for _, f := range followers {
		limit := r.retention.Absent
		if f.Active {
			limit = r.retention.Active
		}
		if l.bytes <= limit || f.Active {
			through = min(through, max(f.match, l.indexLeaving(limit)))
		}
	}
	if through > l.state.Truncated.Index {
		l.truncate(through)
		r.host.Apply(nil, l.state)
	}
}
