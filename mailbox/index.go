package mailbox

import (
	"iter"
	"slices"
	"sort"
)

// status is where an entry is kept, which is finer than its Phase.
type status uint8

const (
	gone      status = iota // a hole in its page
	unsynced                // admitted, but not on disk yet; always at the end of the index
	fresh                   // ready, with key 0, and ahead of State.cursor
	queued                  // ready, and in State.queue
	blocked                 // ready, but it is not its turn in its group
	delayed                 // in State.delays
	leased                  // in State.leases
	exhausted               // out of deliveries, and in State.deadLetters
	moving                  // on its way to the dead-letter mailbox
	statuses
)

// entry is all that memory holds of a message: 32 bytes and no pointer, so
// the garbage collector never looks at a backlog.
type entry struct {
	key        int64
	at         Time
	size       uint32
	deliveries uint32
	seqLow     uint32
	seqHigh    uint16
	status     status
	marked     bool // the disk has a Mark for it
}

func (e *entry) seq() uint64 { return uint64(e.seqHigh)<<32 | uint64(e.seqLow) }

func (e *entry) setSeq(seq uint64) { e.seqLow, e.seqHigh = uint32(seq), uint16(seq>>32) }

func (e *entry) synced() bool { return e.status != unsynced }

func (e *entry) ready() bool { return e.status == fresh || e.status == queued || e.status == blocked }

const pageSize = 256

// index is the entries in order of arrival. Entries join at the end, or a
// whole run at a time, so full pages do the work of a B-tree in half its memory.
// A pointer to an entry is good until the next add, insert or remove.
type index struct{ pages []page }

// page is never empty, and its first entry is never a hole.
type page struct {
	entries []entry
	live    int
	removed int // since entries was allocated
}

func (x *index) add(seq uint64, e entry) *entry {
	e.setSeq(seq)
	// A new page starts small. Behind a backlog that does not move, it may be
	// made and dropped again for each message that passes.
	if n := len(x.pages); n == 0 || len(x.pages[n-1].entries) == pageSize {
		x.pages = append(x.pages, page{})
	}
	p := &x.pages[len(x.pages)-1]
	if n := len(p.entries); n == cap(p.entries) && n >= pageSize/16 && len(x.pages) > 1 {
		p.entries = append(make([]entry, 0, pageSize), p.entries...)
	}
	p.entries = append(p.entries, e)
	p.live++
	return &p.entries[len(p.entries)-1]
}

// insert adds ascending entries that all fall between the same two neighbours.
func (x *index) insert(entries []entry) {
	if len(entries) == 0 {
		return
	}
	from, to := 0, 0 // the pages to replace
	if len(x.pages) > 0 {
		pageNo, i := x.locate(entries[0].seq())
		old := x.pages[pageNo].entries
		entries = withoutHoles(slices.Concat(old[:i], entries, old[i:]))
		from, to = pageNo, pageNo+1
	}
	var pages []page
	for chunk := range slices.Chunk(entries, pageSize) {
		pages = append(pages, page{entries: slices.Clone(chunk), live: len(chunk)})
	}
	x.pages = slices.Replace(x.pages, from, to, pages...)
}

func withoutHoles(entries []entry) []entry {
	return slices.DeleteFunc(entries, func(e entry) bool { return e.status == gone })
}

// lastSeq is the sequence number of the last entry or hole. The index must not be empty.
func (x *index) lastSeq() uint64 {
	entries := x.pages[len(x.pages)-1].entries
	return entries[len(entries)-1].seq()
}

// locate returns the position of the first entry or hole at or after seq.
// The offset may be one past the end of the page.
func (x *index) locate(seq uint64) (pageNo, offset int) {
	pageNo = sort.Search(len(x.pages), func(i int) bool { return x.pages[i].entries[0].seq() > seq }) - 1
	if pageNo < 0 {
		return 0, 0
	}
	entries := x.pages[pageNo].entries
	if i := seq - entries[0].seq(); i < uint64(len(entries)) && entries[i].seq() == seq {
		return pageNo, int(i)
	}
	return pageNo, sort.Search(len(entries), func(i int) bool { return entries[i].seq() >= seq })
}

func (x *index) find(seq uint64) *entry {
	if p, i := x.locate(seq); p < len(x.pages) && i < len(x.pages[p].entries) {
		if e := &x.pages[p].entries[i]; e.seq() == seq && e.status != gone {
			return e
		}
	}
	return nil
}

// from yields the entries at or after seq. The loop must not add or remove.
func (x *index) from(seq uint64) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for p, i := x.locate(seq); p < len(x.pages); p, i = p+1, 0 {
			for entries := x.pages[p].entries; i < len(entries); i++ {
				if entries[i].status != gone && !yield(&entries[i]) {
					return
				}
			}
		}
	}
}

func (x *index) first(seq uint64) *entry {
	for e := range x.from(seq) {
		return e
	}
	return nil
}

// remove takes out an entry that is there.
func (x *index) remove(seq uint64) {
	pageNo, i := x.locate(seq)
	p := &x.pages[pageNo]
	p.entries[i].status = gone
	p.live--
	p.removed++
	switch {
	case p.live == 0:
		x.pages = deleteAt(x.pages, pageNo)
	case p.removed >= pageSize/8 && p.removed > 3*p.live:
		// A few long-lived messages must not pin a page each.
		p.entries = slices.Clone(withoutHoles(p.entries))
		p.removed = 0
	default:
		for p.entries[0].status == gone {
			p.entries = p.entries[1:]
		}
	}
}

// deleteAt closes the gap from the nearer end, so a FIFO moves nothing.
func deleteAt[T any](s []T, i int) []T {
	if i >= len(s)/2 {
		return shrink(slices.Delete(s, i, i+1))
	}
	copy(s[1:], s[:i])
	clear(s[:1])
	return s[1:]
}

// shrink gives back the memory of a slice that has become mostly spare capacity.
func shrink[T any](s []T) []T {
	if cap(s) > 16 && len(s) < cap(s)/4 {
		return append([]T(nil), s...)
	}
	return s
}
