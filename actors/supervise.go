package actors

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/lyra-mq/lyra/mailbox"
)

// System returns the actor system, for the agent's other actors.
func (r *Registry) System() *actor.ActorSystem { return r.system }

// NewSystem returns an actor system that logs to log.
func NewSystem(log *slog.Logger) *actor.ActorSystem {
	return actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger {
		return slog.New(demoted{log.Handler()})
	}))
}

func (r *Registry) startSystem() {
	r.system, r.dispatcher = NewSystem(r.log), newDispatcher()
	// The default strategy gives up after ten restarts, and would drop the actor's queue.
	r.root = r.system.Root.Copy().WithGuardian(actor.NewRestartingStrategy())
}

// demoted logs everything at debug level. Proto.Actor reports routine events
// as errors, and prints whole messages, bodies included.
type demoted struct{ slog.Handler }

func (d demoted) Enabled(ctx context.Context, _ slog.Level) bool {
	return d.Handler.Enabled(ctx, slog.LevelDebug)
}

func (d demoted) Handle(ctx context.Context, record slog.Record) error {
	brief := slog.NewRecord(record.Time, slog.LevelDebug, "protoactor", record.PC)
	brief.AddAttrs(slog.String("said", record.Message))
	record.Attrs(func(a slog.Attr) bool {
		if a.Key != "message" {
			brief.AddAttrs(a)
		}
		return true
	})
	return d.Handler.Handle(ctx, brief)
}

func (d demoted) WithAttrs(attrs []slog.Attr) slog.Handler {
	return demoted{d.Handler.WithAttrs(attrs)}
}

func (d demoted) WithGroup(name string) slog.Handler { return demoted{d.Handler.WithGroup(name)} }

func (r *Registry) spawn(c *core) {
	m := c.mailbox
	c.publish()
	r.running.Add(1)
	m.inbox.mu.Lock() // the actor starts at once, and collects
	defer m.inbox.mu.Unlock()
	m.inbox.awake = true
	m.inbox.pid = r.root.Spawn(actor.PropsFromProducer(func() actor.Actor {
		a := &mailboxActor{mailbox: m, core: c}
		c = nil // an actor that is restarted reads the disk instead
		return a
	}, actor.WithDispatcher(r.dispatcher)))
}

// mailboxActor is one life of a mailbox's actor.
type mailboxActor struct {
	mailbox *Mailbox
	core    *core
	current request // being served
}

func (a *mailboxActor) Receive(ctx actor.Context) {
	defer a.logPanic()
	switch ctx.Message().(type) {
	case *actor.Started:
		if a.core == nil {
			a.reload()
		}
		a.work(ctx)
	case wakeUp:
		a.work(ctx)
	case *actor.Restarting:
		a.failCallers()
	}
}

// work serves requests until the inbox is empty. It flushes only then, or when
// much has been served, which turns a burst into one write, and one handover for each consumer.
func (a *mailboxActor) work(ctx actor.Context) {
	c, in := a.core, &a.mailbox.inbox
	if in.next == len(in.collected) { // unless the last life left some
		in.collect(false)
	}
	for {
		c.advance()
		for a.current = in.pop(); a.current != nil; a.current = in.pop() {
			c.serve(a.current)
			if a.current = nil; c.overdue() {
				c.flush()
				c.advance()
			}
		}
		if in.collect(false) {
			continue
		}
		if c.flush(); !in.collect(true) {
			break
		}
	}
	if c.finished() {
		c.stopped = true
		ctx.Stop(ctx.Self())
		a.mailbox.registry.running.Done()
	}
}

func (a *mailboxActor) logPanic() {
	if cause := recover(); cause != nil {
		a.mailbox.registry.log.Error("a mailbox's actor panicked, and restarts from the disk",
			"mailbox", a.mailbox.name, "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		panic(cause)
	}
}

var errRestarted = mailbox.ErrUnavailable.With("the mailbox was restarted")

func (a *mailboxActor) failCallers() {
	if a.current != nil {
		a.current.fail(errRestarted)
	}
	if a.core != nil {
		a.core.discard(errRestarted)
	}
}

// reload starts again from what the last life had committed.
func (a *mailboxActor) reload() {
	m := a.mailbox
	st := m.registry.store
	err := syncOf(st, nil)
	if err == nil {
		reader := st.NewReader()
		defer reader.Close()
		a.core, err = loadCore(m, reader)
	}
	if err != nil {
		st.Fail(err)
		a.core = newCore(m, keepAfterRestart)
	}
}
