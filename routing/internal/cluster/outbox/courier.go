package outbox

import (
	"slices"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

const (
	// window bounds the bytes on their way to one agent, and so what both hold in memory.
	window           = 8 << 20
	shipmentMessages = 1024
	// checkEvery is how often a courier with work in hand looks at the time.
	checkEvery = 50 * time.Millisecond
	// All is sent again after this long without a result, and a second more for
	// each slowestRate bytes in flight: the transport drops without a word.
	// The time doubles with each time-out, so a link that is only slow gets through.
	resultTimeout = 3 * time.Second
	slowestRate   = 1 << 20
	// A refused batch is tried again after a pause that grows by steps.
	retryStep     = 100 * time.Millisecond
	maxRetrySteps = 10
)

// courier empties the outboxes for one other agent.
type courier struct {
	*Set
	agent string
	wake  chan struct{}

	mu       sync.Mutex
	outboxes map[string]*outbox // by target
	ready    []*outbox          // may have something to send; they take turns
	awaited  map[*outbox]bool   // have waiters
	handing  map[*outbox]bool   // see handover.go
	results  []*wire.Result
	stopped  bool

	// The goroutine's own.
	peer     membership.Peer
	flights  map[uint64]*flight // by serial
	bytes    int
	serial   uint64
	answered uint64 // the highest serial that has had a result
	progress time.Time
	timeouts int // in a row, on this link
}

// flight is a shipment that has no result yet.
type flight struct {
	outbox  *outbox
	serial  uint64
	sent    time.Time
	batches []batch
	bytes   int
}

func (k *courier) wakeUp() {
	select {
	case k.wake <- struct{}{}:
	default:
	}
}

// enqueue gives an outbox a turn. It needs the courier locked.
func (k *courier) enqueue(o *outbox) {
	if !o.queued {
		o.queued, k.ready = true, append(k.ready, o)
		k.wakeUp()
	} else if k.handing[o] { // It stays in the queue while its agent is away, and gets its turns from handOver.
		k.wakeUp()
	}
}

// schedule is enqueue for a caller that does not hold the lock.
func (k *courier) schedule(o *outbox) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.enqueue(o)
}

func (k *courier) takeResult(r *wire.Result) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.results = append(k.results, r)
	k.wakeUp()
}

func (k *courier) run() {
	var check <-chan time.Time
	for {
		select {
		case <-k.wake:
		case <-check:
			check = nil
			k.checkTimeouts()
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
		k.handOver()
		if check == nil && (busy || len(k.flights) > 0) {
			check = time.After(checkEvery)
		}
	}
}

// followLink sends everything again if the link has changed.
func (k *courier) followLink() {
	peer := k.Node.Peer(k.agent)
	if peer.Link != k.peer.Link {
		k.timeouts = 0
		k.rewindAll()
	}
	if k.peer = peer; peer.State != membership.Alive {
		k.releaseWaiters(true)
	}
}

func (k *courier) checkTimeouts() {
	k.releaseWaiters(false)
	limit := (resultTimeout + time.Duration(k.bytes/slowestRate)*time.Second) << k.timeouts
	if len(k.flights) > 0 && time.Since(k.progress) > limit {
		k.timeouts = min(k.timeouts+1, 10)
		k.rewindAll()
	}
	for _, f := range k.flights { // other outboxes' results must not hide a loss
		if f.serial < k.answered && time.Since(f.sent) > limit {
			k.rewind(f.outbox)
		}
	}
}

func (k *courier) rewindAll() {
	for _, f := range k.flights {
		k.rewind(f.outbox)
	}
}

// rewind gives up on an outbox's flights. It starts again from its first message.
func (k *courier) rewind(o *outbox) {
	for len(o.inFlight) > 0 {
		k.removeFlight(o)
	}
	o.probing = true
	k.schedule(o)
}

// removeFlight removes an outbox's oldest flight.
func (k *courier) removeFlight(o *outbox) {
	f := o.inFlight[0]
	delete(k.flights, f.serial)
	k.bytes -= f.bytes
	if o.inFlight = slices.Delete(o.inFlight, 0, 1); len(o.inFlight) == 0 {
		o.cursor = mailbox.ID{}
	}
}

// work gives each ready outbox one turn, until the window is full.
func (k *courier) work() {
	k.mu.Lock()
	turns := len(k.ready)
	k.mu.Unlock()
	for ; turns > 0 && k.bytes < window && (k.peer.State == membership.Alive || k.peer.State == membership.Unknown); turns-- {
		k.mu.Lock()
		o := k.ready[0]
		k.ready, o.queued = k.ready[1:], false
		k.mu.Unlock()
		k.turn(o)
	}
}

// turn sends an outbox's next batches, if they can go now.
func (k *courier) turn(o *outbox) {
	if time.Now().Before(o.retryAt) || o.probing && len(o.inFlight) > 0 {
		return // a timer or a result will bring it back
	}
	limit := shipmentMessages
	if o.probing && k.peer.State == membership.Alive {
		limit = 1
	}
	switch batches, err := o.read(k.ctx, limit); {
	case err != nil:
		k.retryLater(o, err)
	case len(batches) == 0 && len(o.inFlight) == 0:
		k.retire(o)
	case len(batches) == 0:
	case k.peer.State == membership.Unknown && !k.handsOver(o):
		k.reroute(o, batches)
	default:
		k.offer(o, batches)
	}
}

// offer ships as many of an outbox's next batches as can go now. If it leaves
// them for what is in flight, the result gives the outbox another turn.
func (k *courier) offer(o *outbox, batches []batch) {
	shippable, why := readable(k.peer, batches)
	successor := k.successor(o)
	if successor != nil {
		if err := k.markHandedOver(o); err != nil {
			k.retryLater(o, err)
			return
		}
		shippable = batches
	}
	switch idle := len(o.inFlight) == 0; {
	case len(shippable) == 0 && idle:
		k.rewind(o)
		k.refused(o, batches[0], why)
	case len(shippable) == 0:
	case o.streamOf(batches[0]) == o.stream:
		k.ship(o, shippable, successor)
	case idle:
		// Streams keep no order between them, and the receiver forgets old ones.
		if err := k.syncRemovals(o); err != nil {
			k.retryLater(o, err)
			return
		}
		o.stream = o.streamOf(batches[0])
		k.ship(o, shippable, successor)
	}
}

func (k *courier) ship(o *outbox, batches []batch, successor Destination) {
	k.serial++
	f := &flight{outbox: o, serial: k.serial, sent: time.Now(), batches: batches}
	messages := 0
	for _, b := range batches {
		for _, d := range b {
			f.bytes += d.Size()
			messages++
		}
	}
	s := &wire.Shipment{
		Serial: f.serial, Mailbox: o.target, Stream: o.stream.name(), After: o.cursor.Seq(),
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
	k.send(successor, s)
	if messages >= shipmentMessages/2 || f.bytes > window/2 { // there may be more; if not, the result has it looked at
		k.schedule(o)
	}
}

// retryLater gives an outbox its next turn after a pause. It logs why once the pause is at its longest.
func (k *courier) retryLater(o *outbox, why error) {
	if o.failures = min(o.failures+1, maxRetrySteps); o.failures == maxRetrySteps {
		k.warnings.Warn("an outbox is held up, and keeps trying", "agent", k.peer.Name, "mailbox", o.target, "reason", why)
	}
	pause := time.Duration(o.failures) * retryStep
	o.retryAt = time.Now().Add(pause)
	time.AfterFunc(pause, func() { k.schedule(o) })
}
