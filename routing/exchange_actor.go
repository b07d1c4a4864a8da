package routing

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/google/uuid"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/selector"
)

// crashPause keeps a loop that panics every time from doing nothing else.
const crashPause = time.Second

// exchange is one definition at work on this agent. It outlives stops, and
// restarts of its actor.
type exchange struct {
	Exchange
	id        string
	stored    json.RawMessage
	selectors []*selector.Selector // by destination; nil accepts everything
	engine    selector.Engine
	journal   journal

	router *Router
	root   *actor.RootContext
	pid    *actor.PID

	mu sync.Mutex
	// shift lasts from a start to the next stop, and is nil while stopped.
	shift    context.Context
	endShift context.CancelFunc
}

func (xs *exchanges) spawn(id string, stored json.RawMessage) (*exchange, error) {
	x := &exchange{id: id, stored: stored, router: xs.router, root: xs.root}
	if err := json.Unmarshal(stored, &x.Exchange); err != nil {
		return nil, err
	}
	if err := x.Check(id); err != nil {
		return nil, err
	}
	for _, route := range x.Destinations {
		s, _ := route.compile() // Check has passed it
		x.selectors = append(x.selectors, s)
	}
	x.journal = journal{
		instance: uuid.NewString(), log: xs.router.config.Log.With(slog.String("exchange", id)),
		waiting: map[string]time.Time{}, leased: map[mailbox.ID]time.Time{}, placed: map[mailbox.ID][]int{},
		warned: map[string]time.Time{},
	}
	xs.actors.Add(1)
	x.pid = xs.root.Spawn(actor.PropsFromProducer(func() actor.Actor { return &exchangeActor{exchange: x, ended: xs.actors.Done} }))
	return x, nil
}

// setStopped ends a shift itself, and leaves the rest to the actor: so no take
// succeeds after a stop has been confirmed.
func (x *exchange) setStopped(stopped bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	switch {
	case stopped && x.shift != nil:
		x.endShift()
		x.shift = nil
	case !stopped && x.shift == nil:
		x.shift, x.endShift = context.WithCancel(context.Background())
		x.root.Send(x.pid, shiftBegan{})
	}
}

func (x *exchange) currentShift() context.Context {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.shift
}

func (x *exchange) end() {
	x.setStopped(true)
	x.root.Poison(x.pid)
}

// The actor's messages.
type (
	shiftBegan  struct{}
	loopCrashed struct{ cause string }
)

// exchangeActor is one life of an exchange's actor. It owns the loops, which
// are goroutines because they block: on the source, on selectors and on other
// agents. If one panics, so does the actor, and the supervisor starts all anew.
type exchangeActor struct {
	*exchange
	ended func()

	working context.Context // the shift that the loops belong to
	cancel  context.CancelFunc
	loops   sync.WaitGroup
}

func (a *exchangeActor) Receive(ctx actor.Context) {
	switch message := ctx.Message().(type) {
	case *actor.Started, shiftBegan:
		if shift := a.currentShift(); shift != nil && shift != a.working {
			a.stopLoops() // the last shift's messages go back first, which keeps their order
			a.startLoops(shift, ctx.Self())
		}
	case loopCrashed:
		panic(message.cause)
	case *actor.Restarting, *actor.Stopping:
		a.stopLoops()
	case *actor.Stopped:
		a.ended()
	}
}

func (a *exchangeActor) stopLoops() {
	if a.cancel != nil {
		a.cancel()
	}
	a.loops.Wait()
}

func (a *exchangeActor) startLoops(shift context.Context, self *actor.PID) {
	ctx, cancel := context.WithCancel(shift)
	a.working, a.cancel = shift, cancel
	window := a.Options.WindowOrDefault()
	loops := min(max(a.Options.Parallel, 1), window)
	for i := range loops {
		l := &exchangeLoop{exchange: a.exchange, name: uuid.NewString(), share: (window + i) / loops}
		a.loops.Go(func() {
			defer a.reportCrash(ctx, self)
			l.run(ctx)
		})
	}
}

func (a *exchangeActor) reportCrash(ctx context.Context, self *actor.PID) {
	if cause := recover(); cause != nil {
		a.journal.log.Error("an exchange panicked, and restarts", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		if rest(ctx, crashPause) {
			a.root.Send(self, loopCrashed{fmt.Sprint(cause)})
		}
	}
}

// rest waits, and reports whether ctx has outlasted the wait.
func rest(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
