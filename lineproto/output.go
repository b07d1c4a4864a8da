package lineproto

import (
	"bytes"
	"slices"
	"sync"

	"github.com/lyra-mq/lyra/actors"
)

const (
	// The reader stops while this many replies, or bytes of them, are unwritten.
	// Messages for consumers do not count, or a slow consumer could not ack.
	maxReplies    = 16_384
	maxReplyBytes = 4 << 20
	// A reply keeps its request's line in memory, also when it is finished and
	// waits behind a slow one. The reader stops at this many bytes of such lines.
	maxPinnedBytes = 32 << 20
	// Notices come from other connections, which cannot be made to wait. A
	// client that lets this much of them pile up is dropped.
	maxNoticeBytes = 32 << 20
)

// output is what a connection has yet to write. Replies leave in the order of
// their requests. Messages do not wait behind replies that wait for a sync.
type output struct {
	connection *connection

	mu          sync.Mutex
	work, space sync.Cond
	replies     []*reply // the first is unfinished
	queued      int      // bytes of text in replies
	pinned      int      // bytes of the lines that replies keep
	text        []byte   // finished replies
	batches     []batch
	closing     bool
	broken      bool
}

// batch is messages for one consumer. They are written after text[:at].
type batch struct {
	actors.Parcel
	consumer *consumer
	at       int
}

func newOutput(c *connection) *output {
	o := &output{connection: c}
	o.work.L, o.space.L = &o.mu, &o.mu
	return o
}

// reply is the answer to one request, which may turn out to be none.
type reply struct {
	out      *output
	id       string
	text     string
	wanted   bool // also when there is no error
	failed   bool
	finished bool
	enqueued bool
	pins     uint32    // the length of the line that id is part of
	consumer *consumer // whose messages wait for it
}

func (o *output) newReply(id string, wanted bool) *reply {
	return &reply{out: o, id: id, wanted: wanted}
}

// expect returns a reply that already has its place.
func (o *output) expect(id string, wanted bool) *reply {
	r := o.newReply(id, wanted)
	o.enqueue(r)
	return r
}

// enqueue gives a reply its place. It comes after the request has run, so the
// notices that the request caused go first.
func (o *output) enqueue(r *reply) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r.enqueued = true
	o.pinned += int(r.pins)
	o.replies = append(o.replies, r)
	o.advance()
}

// holdBack holds a consumer's messages back until this reply is written.
func (r *reply) holdBack(k *consumer) {
	r.out.mu.Lock()
	defer r.out.mu.Unlock()
	r.consumer, k.waiting = k, true
}

func (r *reply) finish(err error) {
	if err == nil {
		r.complete("", false, false)
	} else {
		r.complete(r.out.connection.report(r.id, err), true, true)
	}
}

func (r *reply) settled(err error) { r.finish(unlessGone(err)) }

// say finishes a reply that has data.
func (r *reply) say(data string) { r.complete(data, true, false) }

func (r *reply) complete(text string, wanted, failed bool) {
	o := r.out
	o.mu.Lock()
	defer o.mu.Unlock()
	r.text, r.wanted, r.failed, r.finished = text, r.wanted || wanted, failed, true
	if o.queued += len(text); o.queued+len(o.text) > maxNoticeBytes {
		o.fail()
		o.connection.cancel()
	}
	if r.enqueued {
		o.advance()
	}
}

// advance moves the finished replies at the front into the text.
func (o *output) advance() {
	for len(o.replies) > 0 && o.replies[0].finished {
		r := o.replies[0]
		o.replies[0], o.replies = nil, o.replies[1:]
		o.queued -= len(r.text)
		o.pinned -= int(r.pins)
		if r.wanted && !o.broken {
			status := " ok " // clients need the last space, also without data
			if r.failed {
				status = " error "
			}
			o.text = append(append(append(append(o.text, r.id...), status...), r.text...), '\n')
		}
		if k := r.consumer; k != nil {
			if k.waiting = false; !k.closed && !o.broken {
				for _, p := range k.unsent {
					o.batches = append(o.batches, batch{p, k, len(o.text)})
				}
				k.unsent = nil
			}
		}
	}
	if o.hasWork() || o.closing {
		o.work.Signal()
	}
	o.space.Signal()
}

func (o *output) hasWork() bool { return len(o.text) > 0 || len(o.batches) > 0 }

func (o *output) waitForSpace() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.replies) >= maxReplies || o.pinned >= maxPinnedBytes || !o.broken && o.queued+len(o.text) >= maxReplyBytes {
		o.space.Wait()
	}
}

// deliver queues a consumer's messages for the writer. It runs on a mailbox's actor.
func (o *output) deliver(k *consumer, p actors.Parcel) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if k.waiting || k.closed || o.closing || o.broken {
		k.unsent = append(k.unsent, p)
		return
	}
	o.batches = append(o.batches, batch{p, k, len(o.text)})
	o.work.Signal()
}

// withdraw stops a consumer's messages, and calls then. It waits for no write,
// but then may: what is being written must be acked before the consumer ends,
// or it would be delivered twice.
func (o *output) withdraw(k *consumer, then func()) {
	o.mu.Lock()
	o.stop(k)
	later := k.writing && !k.manualAck
	if later {
		k.afterward = append(k.afterward, then)
	}
	o.mu.Unlock()
	if !later {
		then()
	}
}

// takeUnsent stops a consumer's messages, and returns those that the writer never had.
func (o *output) takeUnsent(k *consumer) (unsent []actors.Parcel) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stop(k)
	unsent, k.unsent = k.unsent, nil
	return unsent
}

// stop takes a consumer's messages back from the writer's queue. The output must be locked.
func (o *output) stop(k *consumer) {
	if k.closed {
		return
	}
	k.closed = true
	o.batches = slices.DeleteFunc(o.batches, func(p batch) bool {
		if p.consumer == k {
			k.unsent = append(k.unsent, p.Parcel)
		}
		return p.consumer == k
	})
}

// close lets the writer stop once every reply is written.
func (o *output) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closing = true
	o.work.Signal()
}

// fail drops all that is unwritten, and all that follows. The output must be locked.
func (o *output) fail() {
	o.broken, o.text = true, nil
	for _, p := range o.batches {
		p.consumer.unsent = append(p.consumer.unsent, p.Parcel)
	}
	o.batches = nil
	o.space.Signal()
}

// unwritten counts replies and messages.
func (o *output) unwritten() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	n := len(o.replies) + bytes.Count(o.text, []byte{'\n'})
	for _, p := range o.batches {
		n += len(p.Deliveries)
	}
	return n
}
