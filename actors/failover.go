package actors

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// This file lets a replicated mailbox serve a put or a purge once, however often its agent sends it.

// Request names a put or a purge among those of one run of one agent. The mailbox stores its
// outcome in the same write, so that the next leader can answer it again and store nothing.
type Request struct {
	// Sender is the agent's identity, and Run is new with each of its starts.
	Sender string
	Run    uint64
	// Number rises with each of them. None up to Settled will be sent again.
	Number, Settled uint64
}

// senderRow and an agent's identity are the key of the mailbox's row for that agent's outcomes.
const senderRow = "s"

// senders is the outcomes that have been read or written since the mailbox was loaded.
type senders struct {
	byIdentity map[string]*outcomes
	changed    []string // since the last submit
}

// outcomes is one agent's stored puts and purges that it may not have heard of yet. Its row
// holds run, settled and the numbers of each span, as varints. Number and seq
// are stored as their distances from the span before.
type outcomes struct {
	run, settled uint64
	spans        []span
}

// span is count messages of the put number, with sequence numbers from seq on, or left out if seq is 0.
// A purge has one span, without a seq, which counts the messages that it removed.
type span struct{ number, seq, count uint64 }

func (o *outcomes) encode() []byte {
	b := binary.AppendUvarint(binary.AppendUvarint(make([]byte, 0, 20+4*len(o.spans)), o.run), o.settled)
	var last span
	for _, s := range o.spans {
		b = binary.AppendUvarint(binary.AppendVarint(binary.AppendUvarint(b, s.number-last.number), int64(s.seq-last.seq)), s.count)
		last = s
	}
	return b
}

func parseOutcomes(row []byte) (*outcomes, error) {
	var numbers []uint64
	for len(row) > 0 {
		v, n := binary.Uvarint(row)
		if n <= 0 {
			break
		}
		numbers, row = append(numbers, v), row[n:]
	}
	o := new(outcomes)
	if len(row) > 0 || len(numbers) > 0 && len(numbers)%3 != 2 {
		return o, fmt.Errorf("%w: the outcomes of an agent's puts are malformed", store.ErrDamaged)
	}
	if len(numbers) > 0 {
		o.run, o.settled, numbers = numbers[0], numbers[1], numbers[2:]
	}
	var last span
	for fields := range slices.Chunk(numbers, 3) {
		distance := fields[1]>>1 ^ -(fields[1] & 1) // which undoes AppendVarint's zig-zag
		last = span{last.number + fields[0], last.seq + distance, fields[2]}
		o.spans = append(o.spans, last)
	}
	return o, nil
}

// outcomesOf returns a sender's outcomes in this run of it, less those that it has settled.
func (c *core) outcomesOf(request *Request) (*outcomes, error) {
	o := c.senders.byIdentity[request.Sender]
	if o == nil {
		reader := c.store.NewReader()
		defer reader.Close()
		row, err := reader.MailboxRow(c.mailbox.number, senderRow+request.Sender)
		if err == nil {
			o, err = parseOutcomes(row)
		}
		if err != nil {
			c.store.Fail(err)
			return nil, err
		}
		if c.senders.byIdentity == nil {
			c.senders.byIdentity = map[string]*outcomes{}
		}
		c.senders.byIdentity[request.Sender] = o
	}
	if o.run != request.Run {
		*o = outcomes{run: request.Run}
	}
	for o.settled = max(o.settled, request.Settled); len(o.spans) > 0 && o.spans[0].number <= o.settled; {
		o.spans = o.spans[1:]
	}
	return o, nil
}

// errOvertaken keeps the order of requests: one that was refused must not take effect behind later ones.
var errOvertaken = mailbox.ErrUnavailable.With("the request was not carried out, and the reason was lost in a change of leader")

// earlierSpans returns the outcome of a request that has been served before, and none for a new one.
func (c *core) earlierSpans(request *Request) ([]span, error) {
	o, err := c.outcomesOf(request)
	if err != nil {
		return nil, err
	}
	if n := len(o.spans); request.Number > o.settled && (n == 0 || request.Number > o.spans[n-1].number) {
		return nil, nil
	}
	byNumber := func(s span, number uint64) int { return cmp.Compare(s.number, number) }
	first, found := slices.BinarySearchFunc(o.spans, request.Number, byNumber)
	if !found {
		return nil, errOvertaken
	}
	end, _ := slices.BinarySearchFunc(o.spans, request.Number+1, byNumber)
	return o.spans[first:end], nil
}

// earlierOutcome reports whether a put has been served before, and if so gives it the same IDs, or an error.
func (c *core) earlierOutcome(r *putRequest) (known bool, err error) {
	spans, err := c.earlierSpans(r.Request)
	if len(spans) == 0 {
		return err != nil, err
	}
	// Spans cannot tell that the IDs were those of a mailbox which this one has replaced.
	if first, repeated := c.state.EarlierPut(c.now.Time, r.key); repeated && !first.Issuer.IsZero() {
		r.ids = c.idsOf(first)
		return true, nil
	}
	for _, s := range spans {
		for n := range s.count {
			var id mailbox.ID
			if s.seq != 0 {
				id = c.store.ID(c.mailbox.number, s.seq+n)
			}
			r.ids = append(r.ids, id)
		}
	}
	return true, nil
}

// noteOutcome remembers a put's IDs. The next submit writes them.
func (c *core) noteOutcome(r *putRequest) {
	sender, number := r.Request.Sender, r.Request.Number
	o := c.senders.byIdentity[sender]
	for i, id := range r.ids {
		if i > 0 {
			if last := &o.spans[len(o.spans)-1]; last.seq == 0 && id.IsZero() || last.seq != 0 && last.seq+last.count == id.Seq() {
				last.count++
				continue
			}
		}
		o.spans = append(o.spans, span{number, id.Seq(), 1})
	}
	c.senders.noteChange(sender)
}

func (s *senders) noteChange(sender string) {
	if !slices.Contains(s.changed, sender) {
		s.changed = append(s.changed, sender)
	}
}

// PurgeOnce is Purge for a request that may be sent again. A repeat gets the first one's count, and spares what was put since.
func (m *Mailbox) PurgeOnce(request Request, done func(int, error)) {
	var n int
	q := &query{reply: reply{func(err error) { done(n, err) }}}
	q.run = func(c *core) {
		switch spans, err := c.earlierSpans(&request); {
		case err != nil:
			q.fail(err)
		case len(spans) > 0:
			n = int(spans[0].count)
		default:
			n = c.purge()
			o := c.senders.byIdentity[request.Sender]
			o.spans = append(o.spans, span{number: request.Number, count: uint64(n)})
			c.senders.noteChange(request.Sender)
		}
		q.await(c)
	}
	m.send(q)
}

func (c *core) recordOutcomes() {
	for _, sender := range c.senders.changed {
		c.writes().SetMailboxRow(c.mailbox.number, senderRow+sender, c.senders.byIdentity[sender].encode())
	}
	c.senders.changed = c.senders.changed[:0]
}
