package mailbox

import (
	"cmp"
	"slices"
)

// ranked is a message's place in a heap: by key, or by a time.
type ranked struct {
	rank int64
	seq  uint64
}

func (a ranked) before(b ranked) bool { return a.rank < b.rank || a.rank == b.rank && a.seq < b.seq }

// heap is a binary min-heap from which nothing is removed out of turn: an item
// that no longer applies stays until it surfaces or is pruned, which spares
// every entry a heap position. container/heap would allocate for each item.
type heap []ranked

func (h *heap) push(item ranked) {
	*h = append(*h, item)
	items := *h
	for i := len(items) - 1; i > 0 && items[i].before(items[(i-1)/2]); i = (i - 1) / 2 {
		items[i], items[(i-1)/2] = items[(i-1)/2], items[i]
	}
}

func (h *heap) pop() {
	items := *h
	items[0] = items[len(items)-1]
	items = items[:len(items)-1]
	for i, child := 0, 1; child < len(items); i, child = child, 2*child+1 {
		if child+1 < len(items) && items[child+1].before(items[child]) {
			child++
		}
		if !items[child].before(items[i]) {
			break
		}
		items[i], items[child] = items[child], items[i]
	}
	*h = shrink(items)
}

// top returns the first item that still applies.
func (h *heap) top(applies func(ranked) bool) (ranked, bool) {
	for len(*h) > 0 {
		if item := (*h)[0]; applies(item) {
			return item, true
		}
		h.pop()
	}
	return ranked{}, false
}

// prune drops what no longer applies once that is most of the heap, so the
// cost is spread over the changes that made it so. At most live items apply.
func (h *heap) prune(live int, applies func(ranked) bool) {
	if len(*h) <= 2*live+16 {
		return
	}
	items := slices.DeleteFunc(*h, func(item ranked) bool { return !applies(item) })
	slices.SortFunc(items, func(a, b ranked) int { return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.seq, b.seq)) })
	*h = shrink(slices.Compact(items))
}
