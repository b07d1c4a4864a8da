package exchange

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

	"github.com/lyra-mq/lyra/routing/internal/selector"
)

// crashPause keeps a loop that panics every time from doing nothing else.
const crashPause = time.Second

// exchange is one definition at work on this agent. It outlives stops, and
// restarts of its actor.
type exchange struct {
	Plan
	id         string
	definition json.RawMessage
	engine     selector.Engine
	progress   *progress

	config *Config
	root   *actor.RootContext
	pid    *actor.PID

	mu sync.Mutex
	// run is the context that lasts from a start to the next stop. It is nil while stopped.
	run       context.Context
	cancelRun context.CancelFunc
}

func (m *Manager) spawn(id string, definition json.RawMessage) (*exchange, error) {
	plan, err := m.config.Compile(id, definition)
	if err != nil {
		return nil, err
	}
	x := &exchange{
		Plan: plan, id: id, definition: definition, config: &m.config, root: m.root,
		progress: newProgress(m.config.Log.With(slog.String("exchange", id))),
	}
	m.actors.Add(1)
	x.pid = m.root.Spawn(actor.PropsFromProducer(func() actor.Actor { return &supervisor{exchange: x, ended: m.actors.Done} }))
	return x, nil
}

// setStopped starts or ends a run. It cancels the run itself, without waiting for
// the actor, so that no take succeeds after a stop has been confirmed.
func (x *exchange) setStopped(stopped bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	switch {
	case stopped && x.run != nil:
		x.cancelRun()
		x.run = nil
	case !stopped && x.run == nil:
		x.run, x.cancelRun = context.WithCancel(context.Background())
		x.root.Send(x.pid, runStarted{})
	}
}

func (x *exchange) currentRun() context.Context {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.run
}

func (x *exchange) end() {
	x.setStopped(true)
	x.root.Poison(x.pid)
}

// The actor's messages.
type (
	runStarted  struct{}
	loopCrashed struct{ cause string }
)

// supervisor is an exchange's actor, until its next restart. It owns the loops, which
// are goroutines because they block: on the source, on selectors and on other
// agents. If one panics, so does the actor, and its guardian restarts it.
type supervisor struct {
	*exchange
	ended func()

	serving context.Context // the run that the loops belong to
	cancel  context.CancelFunc
	loops   sync.WaitGroup
}

func (a *supervisor) Receive(ctx actor.Context) {
	switch message := ctx.Message().(type) {
	case *actor.Started, runStarted:
		if run := a.currentRun(); run != nil && run != a.serving {
			a.stopLoops() // the last run's messages go back first, which keeps their order
			a.startLoops(run, ctx.Self())
		}
	case loopCrashed:
		panic(message.cause)
	case *actor.Restarting, *actor.Stopping:
		a.stopLoops()
	case *actor.Stopped:
		a.ended()
	}
}

func (a *supervisor) stopLoops() {
	if a.cancel != nil {
		a.cancel()
	}
	a.loops.Wait()
}

func (a *supervisor) startLoops(run context.Context, self *actor.PID) {
	ctx, cancel := context.WithCancel(run)
	a.serving, a.cancel = run, cancel
	loops := min(a.Parallel, a.Window)
	for i := range loops {
		l := &loop{exchange: a.exchange, name: uuid.NewString(), share: (a.Window + i) / loops}
		a.loops.Go(func() {
			defer a.reportCrash(ctx, self)
			l.work(ctx)
		})
	}
}

func (a *supervisor) reportCrash(ctx context.Context, self *actor.PID) {
	if cause := recover(); cause != nil {
		a.progress.log.Error("an exchange panicked, and restarts", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		if sleep(ctx, crashPause) {
			a.root.Send(self, loopCrashed{fmt.Sprint(cause)})
		}
	}
}

// sleep waits, and reports whether ctx has outlasted the wait.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
