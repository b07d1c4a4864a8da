package actors

import (
	"sync"

	"github.com/asynkron/protoactor-go/actor"
)

// request is a message to the actor. Either serve or fail answers its caller.
type request interface {
	serve(c *core)
	fail(err error)
}

// unanswered is embedded by requests that nobody waits for.
type unanswered struct{}

func (unanswered) fail(error) {}

// inbox gathers requests, and wakes the actor once for all that have gathered.
// That is cheaper than a Proto.Actor message for each. It also means that a
// request is either refused or served, where Proto.Actor would drop what is sent
// to an actor that has stopped.
type inbox struct {
	mu       sync.Mutex
	pid      *actor.PID // nil until the actor is spawned
	requests []request
	awake    bool // the actor will collect again
	refusal  error
	// successor is that of the last Redirect, which the actor may have yet to serve.
	successor Successor

	// collected[next:] is the actor's own, and outlives its restarts.
	collected []request
	next      int
}

// wakeUp is the one message that a mailbox's actor gets.
type wakeUp struct{}

// send gives a request to the actor, or to a successor. A put is passed on by
// its caller's goroutine, so that the caller's next, which may go there directly, stays behind it.
func (m *Mailbox) send(req request) {
	in := &m.inbox
	in.mu.Lock()
	refusal, to := in.refusal, in.successor
	passesOn := to != nil && !to.Gone()
	if put, isPut := req.(*putRequest); isPut && passesOn {
		in.mu.Unlock()
		to.Put(put.Put, put.done)
		return
	}
	if refusal == nil {
		m.enqueueAndUnlock(req)
		return
	}
	in.mu.Unlock()
	if w, isWaiter := req.(*waiter); isWaiter && passesOn {
		w.passTo(to)
	} else {
		req.fail(refusal)
	}
}

// post sends a request even if the inbox is shut. It is for the results of
// commits, which a stopping actor still waits for.
func (m *Mailbox) post(req request) {
	m.inbox.mu.Lock()
	m.enqueueAndUnlock(req)
}

// shut sends a last request, and refuses all later ones.
func (m *Mailbox) shut(refusal error, last request) {
	m.inbox.mu.Lock()
	m.inbox.refusal = refusal
	m.enqueueAndUnlock(last)
}

func (m *Mailbox) enqueueAndUnlock(req request) {
	in := &m.inbox
	in.requests = append(in.requests, req)
	pid, awake := in.pid, in.awake
	in.awake = true
	in.mu.Unlock()
	if !awake {
		m.registry.system.Root.Send(pid, wakeUp{})
	}
}

// pop returns the next of the collected requests, or nil.
func (in *inbox) pop() (req request) {
	if in.next < len(in.collected) {
		req, in.collected[in.next] = in.collected[in.next], nil
		in.next++
	}
	return req
}

// collect takes over what has gathered, and reports whether there was any.
// If there was none and the actor is going idle, the next request wakes it.
func (in *inbox) collect(goingIdle bool) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(in.requests) == 0 {
		in.awake = !goingIdle
		return false
	}
	in.collected, in.requests, in.next = in.requests, in.collected[:0], 0
	return true
}

// isEmpty reports whether no request waits. Only the actor may call it.
func (in *inbox) isEmpty() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.requests) == 0 && in.next == len(in.collected)
}

// trim frees the memory that a burst needed. Only the actor may call it.
func (in *inbox) trim() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.requests, in.collected, in.next = append([]request(nil), in.requests...), append([]request(nil), in.collected[in.next:]...), 0
}

// shutIfEmpty is for the actor. If no request waits it refuses all later ones, in one step, so that none is lost with the mailbox.
func (in *inbox) shutIfEmpty(refusal error) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	empty := len(in.requests) == 0 && in.next == len(in.collected)
	if empty {
		in.refusal = refusal
	}
	return empty
}

func (in *inbox) lastSuccessor() Successor {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.successor
}

func (in *inbox) isShut() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.refusal != nil
}
