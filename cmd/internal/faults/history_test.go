package faults

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// This file is the fault tests' checker. Every body is unique, so a history can be
// checked in one pass, where a general test of linearizability would have to search.

// interval is the time between a request and its answer. The request took effect within it, if at all.
type interval struct{ began, ended time.Time }

func (i interval) overlaps(other interval) bool {
	return !i.ended.Before(other.began) && !other.ended.Before(i.began)
}

// outcome is what a client was told of a request.
type outcome int

const (
	uncertain outcome = iota // it may take effect, also later
	confirmed
	refused
)

// record is all that clients did with one body.
type record struct {
	body    string
	put     interval
	outcome outcome
	// lastAnswer is when the put, or the last repeat of it, was answered.
	lastAnswer time.Time
	// lane names the puts among which this one keeps its order, and group its message group.
	lane, group string
	// ids has the IDs with which the put and its repeats were answered.
	ids        []string
	deliveries []interval
	// firstAck is when the first ack was sent, and acked when the first was confirmed.
	firstAck, acked time.Time
}

// history is what the clients of one mailbox did, and were told. It is safe for concurrent use.
type history struct {
	mu      sync.Mutex
	byBody  map[string]*record
	records []*record // by the start of the put
	// strays has the bodies that were delivered and never put.
	strays []string
}

// beginPut must come before the put is sent.
func (h *history) beginPut(body, lane, group string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.byBody == nil {
		h.byBody = map[string]*record{}
	}
	r := &record{body: body, lane: lane, group: group, put: interval{began: time.Now()}}
	h.byBody[body], h.records = r, append(h.records, r)
}

func (h *history) update(body string, change func(*record)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r := h.byBody[body]; r != nil {
		change(r)
	} else {
		h.strays = append(h.strays, body)
	}
}

// endPut notes an answer to a put, or to a repeat of it. id may be empty.
func (h *history) endPut(body string, how outcome, id string) {
	h.update(body, func(r *record) {
		if r.lastAnswer = time.Now(); r.outcome != confirmed {
			r.outcome, r.put.ended = how, r.lastAnswer
		}
		if id != "" {
			r.ids = append(r.ids, id)
		}
	})
}

// leaveGroup exempts a put from the order of its group.
func (h *history) leaveGroup(body string) { h.update(body, func(r *record) { r.group = "" }) }

// delivered notes a message that the agent handed out no earlier than asked.
func (h *history) delivered(body string, asked time.Time) {
	h.update(body, func(r *record) { r.deliveries = append(r.deliveries, interval{asked, time.Now()}) })
}

func (h *history) beginAck(body string) { h.update(body, func(r *record) { setOnce(&r.firstAck) }) }

func (h *history) confirmAck(body string) { h.update(body, func(r *record) { setOnce(&r.acked) }) }

func setOnce(at *time.Time) {
	if at.IsZero() {
		*at = time.Now()
	}
}

// counts returns the numbers of confirmed puts, of those that got an ID more than once, and of confirmed acks.
func (h *history) counts() (puts, repeats, acks int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, r := range h.records {
		if r.outcome == confirmed {
			puts++
		}
		if len(r.ids) > 1 {
			repeats++
		}
		if !r.acked.IsZero() {
			acks++
		}
	}
	return puts, repeats, acks
}

// allowances is what a mailbox does not promise. The zero value allows nothing.
type allowances struct {
	// copies lets a message be stored twice, newIDs under another ID than its put got, and disorder anywhere.
	copies, newIDs, disorder bool
	// disorderDuring exempts the puts that were under way then from the order.
	disorderDuring interval
	// copiesDuring lets a put that was under way or repeated then be stored twice, each copy with an ID
	// and an ack of its own. It does not hold for the puts of exactLanes.
	copiesDuring interval
	exactLanes   []string
}

// mayBeCopied reports whether copiesDuring holds for a put.
func (a allowances) mayBeCopied(r *record) bool {
	return !slices.Contains(a.exactLanes, r.lane) && a.copiesDuring.overlaps(interval{r.put.began, r.lastAnswer})
}

// verdict is the promises that a history breaks.
type verdict []string

func (v *verdict) add(r *record, format string, args ...any) {
	*v = append(*v, fmt.Sprintf("%q, put at %s, ", strings.TrimSpace(r.body), clockTime(r.put.began))+fmt.Sprintf(format, args...))
}

func clockTime(at time.Time) string { return at.Format("15:04:05.000") }

// check compares the history with what its mailbox holds at the end, by order of arrival.
func (h *history) check(held []agenttest.Message, allow allowances) (v verdict) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, body := range h.strays {
		v = append(v, fmt.Sprintf("%.40q was delivered, and never put", body))
	}
	copies := h.checkHeld(&v, held, allow)
	latest := map[string]*record{} // the last confirmed put of each group
	for _, r := range h.records {
		r.check(&v, copies[r], allow)
		if before := latest[r.group]; before != nil {
			r.checkFollows(&v, before)
		}
		if r.group != "" && r.outcome == confirmed {
			latest[r.group] = r
		}
	}
	return v
}

// checkHeld checks the IDs and the order of the messages, and counts their copies. A
// put that was confirmed before another of its lane began must come first. In a
// group, so must one that is earlier in the same batch.
func (h *history) checkHeld(v *verdict, held []agenttest.Message, allow allowances) map[*record]int {
	copies, youngest, lastOfGroup := map[*record]int{}, map[string]*record{}, map[string]*record{}
	for _, m := range held {
		r := h.byBody[string(m.Body)]
		if r == nil {
			*v = append(*v, fmt.Sprintf("%.40q is stored, and was never put", m.Body))
			continue
		}
		if copies[r]++; len(r.ids) > 0 && r.ids[0] != m.ID && !allow.newIDs {
			v.add(r, "was given the ID %s, and is stored as %s", r.ids[0], m.ID)
		}
		if allow.disorder || r.put.overlaps(allow.disorderDuring) {
			continue
		}
		switch ahead, member := youngest[r.lane], lastOfGroup[r.group]; {
		case ahead == nil || r.put.began.After(ahead.put.began):
			youngest[r.lane] = r
		case r.outcome != confirmed:
		case r.put.ended.Before(ahead.put.began):
			v.add(r, "is out of order: it is behind %.40q", ahead.body)
		case member != nil && r.put.began.Before(member.put.began):
			v.add(r, "is out of order in its batch: it is behind %.40q", member.body)
		}
		if r.group != "" {
			lastOfGroup[r.group] = r
		}
	}
	return copies
}

func (r *record) check(v *verdict, copies int, allow allowances) {
	switch {
	case r.outcome == confirmed && copies == 0 && r.firstAck.IsZero():
		v.add(r, "was confirmed, and is lost")
	case r.outcome == refused && copies+len(r.deliveries) > 0:
		v.add(r, "was refused, and is stored")
	case allow.mayBeCopied(r):
	case copies > 1 && !allow.copies:
		v.add(r, "is stored %d times", copies)
	case copies > 0 && !r.acked.IsZero():
		v.add(r, "is still stored after its ack")
	case len(slices.Compact(slices.Clone(r.ids))) > 1:
		v.add(r, "was repeated with its key, and got the IDs %s", r.ids)
	}
	for _, d := range r.deliveries {
		if !r.acked.IsZero() && r.acked.Before(d.began) && !allow.mayBeCopied(r) {
			v.add(r, "came back at %s after its ack at %s", clockTime(d.ended), clockTime(r.acked))
		}
	}
}

// checkFollows checks that a message was not delivered until the one before it in its group had gone.
func (r *record) checkFollows(v *verdict, before *record) {
	for _, d := range r.deliveries {
		overtook := before.firstAck.IsZero() || d.ended.Before(before.firstAck)
		if overtook || slices.ContainsFunc(before.deliveries, func(again interval) bool { return d.ended.Before(again.began) }) {
			v.add(r, "was delivered at %s, ahead of %.40q in its group", clockTime(d.ended), before.body)
		}
	}
}

func TestTheFaultCheckerFindsEachBrokenPromise(t *testing.T) {
	take := func(h *history, body string) {
		h.delivered(body, tick())
		awaitTick()
		h.beginAck(body)
		h.confirmAck(body)
	}
	batch := func(h *history) {
		h.beginPut("first", "", "other")
		awaitTick()
		h.beginPut("second", "", "other")
		h.endPut("first", confirmed, "")
		h.endPut("second", confirmed, "")
	}
	var allow allowances
	// converting calls during within a conversion on the agent "home".
	converting := func(during func()) {
		began := tick()
		during()
		allow = allowances{newIDs: true, copiesDuring: interval{began, tick()}, exactLanes: []string{"home"}}
		awaitTick()
	}
	put := func(h *history, lane string, how outcome) {
		h.beginPut("3", lane, "")
		h.endPut("3", how, "3")
	}
	putInConversion := func(lane string, how outcome) func(*history) {
		return func(h *history) { converting(func() { put(h, lane, how) }) }
	}
	for _, c := range []struct {
		want, held string
		then       func(*history)
	}{
		{"", "1 2", func(*history) {}},
		{"", "1 2 unanswered", func(*history) {}},
		{"", "", func(h *history) { take(h, "1"); take(h, "2") }},
		{"is lost", "1", func(*history) {}},
		{"is lost", "2", func(h *history) { h.delivered("1", tick()) }},
		{"stored 2 times", "1 2 2", func(*history) {}},
		{"out of order", "2 1", func(*history) {}},
		{"out of order", "1 unanswered 2", func(*history) {}},
		{"", "1 2 first second", batch},
		{"in its batch", "1 2 second first", batch},
		{"", "1 2 second first", func(h *history) { batch(h); h.leaveGroup("second") }},
		{"was refused", "1 2 refused", func(*history) {}},
		{"was never put", "1 2 3", func(*history) {}},
		{"and never put", "1 2", func(h *history) { h.delivered("3", tick()) }},
		{"still stored", "1 2", func(h *history) { take(h, "1") }},
		{"came back", "2", func(h *history) { take(h, "1"); take(h, "1") }},
		{"in its group", "", func(h *history) { take(h, "2"); take(h, "1") }},
		{"in its group", "", func(h *history) {
			h.beginAck("1")
			take(h, "2")
			take(h, "1")
		}},
		{"got the IDs", "1 2", func(h *history) { h.endPut("1", confirmed, "other") }},
		{"is stored as", "1 2 unanswered", func(h *history) { h.endPut("unanswered", confirmed, "other") }},
		{"", "1 2 3 3", putInConversion("outbox", confirmed)},
		{"stored 2 times", "1 2 3 3", putInConversion("home", confirmed)},
		{"is lost", "1 2", putInConversion("outbox", confirmed)},
		{"was refused", "1 2 3", putInConversion("outbox", refused)},
		{"stored 2 times", "1 2 3 3", func(h *history) { put(h, "outbox", confirmed); converting(func() {}) }},
		{"stored 2 times", "1 2 3 3", func(h *history) { converting(func() {}); put(h, "outbox", confirmed) }},
		{"", "1 2 3 3", func(h *history) {
			put(h, "keyed", confirmed)
			converting(func() { h.endPut("3", confirmed, "other") })
		}},
		{"", "1 2", func(h *history) { putInConversion("outbox", confirmed)(h); take(h, "3"); take(h, "3") }},
		{"came back", "1 2", func(h *history) { putInConversion("home", confirmed)(h); take(h, "3"); take(h, "3") }},
	} {
		h := new(history)
		allow = allowances{}
		for _, body := range []string{"1", "2"} {
			h.beginPut(body, "", "group")
			h.endPut(body, confirmed, body)
			awaitTick()
		}
		h.beginPut("unanswered", "", "")
		h.beginPut("refused", "", "")
		h.endPut("refused", refused, "")
		c.then(h)
		var held []agenttest.Message
		for body := range strings.FieldsSeq(c.held) {
			held = append(held, agenttest.Message{ID: body, Body: []byte(body)})
		}
		if got := h.check(held, allow); len(got) != min(len(c.want), 1) || !strings.Contains(strings.Join(got, ""), c.want) {
			t.Errorf("with %q stored, the checker says %q; want %q", c.held, got, c.want)
		}
	}
}

// awaitTick returns once the clock has moved.
func awaitTick() { time.Sleep(time.Microsecond) }

// tick returns a time that is later than any before the call.
func tick() time.Time {
	awaitTick()
	return time.Now()
}
