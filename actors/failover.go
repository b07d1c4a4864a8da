package actors

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// This file is what the actor of a replicated mailbox does so that its clients do not notice a change of leader.

// Request names a put among those of one run of one agent. The mailbox stores its
// outcome in the same write, so that the next leader can answer it again and store nothing.
type Request struct {
	// Sender is the agent's identity, and Run is new with each of its starts.
	Sender string
	Run    uint64
	// Number rises with each put. No put up to Settled will be sent again.
	Number, Settled uint64
}

// senderRow and an agent's identity are the key of the mailbox's row for that agent's outcomes.
const senderRow = "s"

// senders is the outcomes that have been read or written since the mailbox was loaded.
type senders struct {
	byIdentity map[string]*outcomes
	changed    []string // since the last submit
}

// outcomes is one agent's stored puts that it may not have heard of yet. Its row
// holds run, settled and the numbers of each span, as varints. Number and seq
// are stored as their distances from the span before.
type outcomes struct {
	run, settled uint64
	spans        []span
}

// span is count messages of the put number, with sequence numbers from seq on, or left out if seq is 0.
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

// errOvertaken keeps the order of puts: one that was refused must not be stored behind later ones.
var errOvertaken = mailbox.ErrUnavailable.With("the put was not stored, and the reason was lost in a change of leader")

// earlierOutcome reports whether a put has been served before, and if so gives it the same IDs, or an error.
func (c *core) earlierOutcome(r *putRequest) (known bool, err error) {
	o, err := c.outcomesOf(r.Request)
	if err != nil {
		return true, err
	}
	number := r.Request.Number
	if n := len(o.spans); number > o.settled && (n == 0 || number > o.spans[n-1].number) {
		return false, nil
	}
	i, found := slices.BinarySearchFunc(o.spans, number, func(s span, number uint64) int { return cmp.Compare(s.number, number) })
	if !found {
		return true, errOvertaken
	}
	for ; i < len(o.spans) && o.spans[i].number == number; i++ {
		for n := range o.spans[i].count {
			var id mailbox.ID
			if seq := o.spans[i].seq; seq != 0 {
				id = c.store.ID(c.mailbox.number, seq+n)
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
	if !slices.Contains(c.senders.changed, sender) {
		c.senders.changed = append(c.senders.changed, sender)
	}
}

func (c *core) recordOutcomes() {
	for _, sender := range c.senders.changed {
		c.writes().SetMailboxRow(c.mailbox.number, senderRow+sender, c.senders.byIdentity[sender].encode())
	}
	c.senders.changed = c.senders.changed[:0]
}

// lateAckFor is how long a new leader takes acks for leases that ended with the last one.
const lateAckFor = 30 * time.Second

// inheritance is the messages that an earlier leader may have leased: those below a sequence number.
type inheritance struct {
	below uint64
	until mailbox.Time
}

// acceptLateAck removes a message whose lease a failover has ended, unless someone
// else has it now. Its work is done, so to refuse the ack would only have it done twice.
func (c *core) acceptLateAck(how mailbox.Settlement) bool {
	return how.Verb == mailbox.Ack && how.ID.Seq() < c.inherited.below && c.now.Time < c.inherited.until &&
		c.state.Settle(c.now.Time, mailbox.Settlement{ID: how.ID, Verb: mailbox.RemoveUnleased}) == nil
}
