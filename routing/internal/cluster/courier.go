package cluster

import (
	"slices"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

const (
	// window bounds the bytes on their way to one agent, and so what both hold in memory.
	window           = 8 << 20
	shipmentMessages = 1024
	// watchEvery is how often a courier with work in hand looks at the time.
	watchEvery = 50 * time.Millisecond
	// All is sent again after this long without a result, and a second more for
	// each slowestRate bytes in flight: the transport drops without a word.
	// The time doubles with each silence, so a link that is only slow gets through.
	silenceLimit = 3 * time.Second
	slowestRate  = 1 << 20
	// A refused batch is tried again after a pause that grows from this to ten times this.
	retryStep = 100 * time.Millisecond
)

// courier empties the outboxes for one other agent.
type courier struct {
	*Cluster
	agent string
	wake  chan struct{}

	mu       sync.Mutex
	outboxes map[string]*outbox // by target
	ready    []*outbox          // may have something to send; they take turns
	awaited  map[*outbox]bool   // have waiters
	results  []*result
	stopped  bool

	// The goroutine's own.
	link     link
	state    State
	flights  map[uint64]*flight // by serial
	bytes    int
	serial   uint64
	answered uint64 // the highest serial that has had a result
	progress time.Time
	silences int // in a row, on this link
}

// flight is a shipment that has no result yet.
type flight struct {
	outbox  *outbox
	serial  uint64
	sent    time.Time
	batches []batch
	bytes   int
}

func (c *Cluster) existingCourier(agent string) *courier {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.couriers[agent]
}

// courierFor returns nil once the cluster is closing.
func (c *Cluster) courierFor(agent string) *courier {
	c.mu.Lock()
	defer c.mu.Unlock()
	k := c.couriers[agent]
	if k == nil && c.ctx.Err() == nil {
		k = &courier{
			Cluster: c, agent: agent, wake: make(chan struct{}, 1),
			outboxes: map[string]*outbox{}, awaited: map[*outbox]bool{}, flights: map[uint64]*flight{},
			// A result for an earlier run's shipment must match none of this run's.
			serial: uint64(c.self.Boot),
		}
		c.couriers[agent] = k
		c.workers.Go(k.run)
	}
	return k
}

func (c *Cluster) wakeCourier(agent string) {
	if k := c.existingCourier(agent); k != nil {
		signal(k.wake)
	}
}

// enqueue needs the courier locked.
func (k *courier) enqueue(o *outbox) {
	if !o.queued {
		o.queued, k.ready = true, append(k.ready, o)
		signal(k.wake)
	}
}

func (k *courier) poke(o *outbox) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.enqueue(o)
}

func (k *courier) takeResult(r *result) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.results = append(k.results, r)
	signal(k.wake)
}

func (k *courier) run() {
	var watch <-chan time.Time
	for {
		select {
		case <-k.wake:
		case <-watch:
			watch = nil
			k.watchTime()
		case <-k.ctx.Done():
			k.mu.Lock()
			k.stopped = true
			k.mu.Unlock()
			k.releaseWaiters(true)
			return
		}
		k.mu.Lock()
		results := k.results
		k.results = nil
		busy := len(k.awaited) > 0
		k.mu.Unlock()
		for _, r := range results {
			k.settle(r)
		}
		k.followLink()
		k.work()
		if watch == nil && (busy || len(k.flights) > 0) {
			watch = time.After(watchEvery)
		}
	}
}

func (k *courier) followLink() {
	l, state := k.directory.reach(k.agent)
	if l != k.link {
		k.silences = 0
		k.rewindAll()
	}
	if k.link, k.state = l, state; state != Alive {
		k.releaseWaiters(true)
	}
}

func (k *courier) watchTime() {
	k.releaseWaiters(false)
	limit := (silenceLimit + time.Duration(k.bytes/slowestRate)*time.Second) << k.silences
	if len(k.flights) > 0 && time.Since(k.progress) > limit {
		k.silences = min(k.silences+1, 10)
		k.rewindAll()
	}
	for _, f := range k.flights { // other outboxes' results must not hide a loss
		if f.serial < k.answered && time.Since(f.sent) > limit {
			k.rewind(f.outbox)
		}
	}
}

// releaseWaiters answers as queued those whose time is up, or all.
func (k *courier) releaseWaiters(all bool) {
	var released []waiter
	k.mu.Lock()
	now := time.Now()
	for o := range k.awaited {
		released = append(released, k.popWaiters(o, func(w waiter) bool { return all || now.After(w.deadline) })...)
	}
	k.mu.Unlock()
	for _, w := range released {
		w.done(w.ids, true, nil)
	}
}

// popWaiters takes waiters from the front while due. It needs the courier locked.
func (k *courier) popWaiters(o *outbox, due func(waiter) bool) []waiter {
	n := slices.IndexFunc(o.waiting, func(w waiter) bool { return !due(w) })
	if n < 0 {
		n = len(o.waiting)
		delete(k.awaited, o)
	}
	popped := o.waiting[:n:n]
	if o.waiting = o.waiting[n:]; len(o.waiting) == 0 {
		o.waiting = nil
	}
	return popped
}

func (k *courier) waitersThrough(o *outbox, last mailbox.ID) []waiter {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.popWaiters(o, func(w waiter) bool { return w.last() <= last.Seq() })
}

func (k *courier) rewindAll() {
	for _, f := range k.flights {
		k.rewind(f.outbox)
	}
}

// rewind gives up on an outbox's flights. It starts again from its first message.
func (k *courier) rewind(o *outbox) {
	for len(o.inFlight) > 0 {
		k.land(o)
	}
	o.careful = true
	k.poke(o)
}

// land removes an outbox's oldest flight.
func (k *courier) land(o *outbox) {
	f := o.inFlight[0]
	delete(k.flights, f.serial)
	k.bytes -= f.bytes
	if o.inFlight = slices.Delete(o.inFlight, 0, 1); len(o.inFlight) == 0 {
		o.cursor = mailbox.ID{}
	}
}

// work gives each ready outbox one turn, while the window has room.
func (k *courier) work() {
	k.mu.Lock()
	turns := len(k.ready)
	k.mu.Unlock()
	for ; turns > 0 && k.bytes < window && (k.state == Alive || k.state == ""); turns-- {
		k.mu.Lock()
		o := k.ready[0]
		k.ready, o.queued = k.ready[1:], false
		k.mu.Unlock()
		if time.Now().Before(o.retryAt) || o.careful && len(o.inFlight) > 0 {
			continue // a timer or a result will bring it back
		}
		limit := shipmentMessages
		if o.careful && k.state == Alive {
			limit = 1
		}
		switch batches, err := o.read(k.ctx, limit); {
		case err != nil:
			k.putOff(o)
		case len(batches) == 0 && len(o.inFlight) == 0:
			k.retire(o)
		case len(batches) == 0:
		case k.state == "":
			k.reroute(o, batches)
		case len(o.inFlight) == 0 || streamOf(o.cursor) == streamOf(batches[0].last()): // streams keep no order between them
			k.ship(o, batches)
		}
	}
}

func (k *courier) ship(o *outbox, batches []batch) {
	k.serial++
	f := &flight{outbox: o, serial: k.serial, sent: time.Now(), batches: batches}
	messages := 0
	for _, b := range batches {
		for _, d := range b {
			f.bytes += d.Size()
			messages++
		}
	}
	s := &shipment{
		Serial: f.serial, Mailbox: o.target, Stream: streamOf(batches[0].last()), After: o.cursor.Seq(),
		Batches: make([]byte, 0, f.bytes),
	}
	for _, b := range batches {
		s.Batches = appendBatch(s.Batches, b)
	}
	if len(k.flights) == 0 {
		k.progress = f.sent
	}
	k.flights[f.serial], k.bytes = f, k.bytes+f.bytes
	o.inFlight, o.cursor = append(o.inFlight, f), batches[len(batches)-1].last()
	k.transport.send(k.link, &envelope{From: k.self, To: k.agent, Shipment: s})
	if messages >= shipmentMessages/2 || f.bytes > window/2 { // there may be more; if not, the result has it looked at
		k.poke(o)
	}
}

func (k *courier) putOff(o *outbox) {
	o.setbacks = min(o.setbacks+1, 10)
	pause := time.Duration(o.setbacks) * retryStep
	o.retryAt = time.Now().Add(pause)
	time.AfterFunc(pause, func() { k.poke(o) })
}
