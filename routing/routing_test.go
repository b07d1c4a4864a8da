package routing

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
)

// client is a session on a router of its own, or of another client's.
type client struct {
	*Session
	t    *testing.T
	stop func()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t *testing.T, what string, err error, want mailbox.Code) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func startClient(t *testing.T, opts store.Options, config Config) client {
	t.Helper()
	if opts.Dir == "" {
		opts.Dir = t.TempDir()
	}
	var err error
	config.Store, err = store.Open(opts)
	check(t, err)
	r, err := Start(config)
	check(t, err)
	c := client{Session: &Session{router: r}, t: t, stop: sync.OnceFunc(func() {
		r.Close()
		check(t, config.Store.Close())
	})}
	t.Cleanup(c.stop)
	return c.as("root")
}

func (c client) as(user string) client {
	var err error
	c.Session, err = c.router.Open(c.t.Context(), Login{User: user, Password: "secret"})
	check(c.t, err)
	return c
}

func (c client) make(names ...string) {
	c.t.Helper()
	for _, name := range names {
		_, err := c.Declare(c.t.Context(), name, mailbox.Settings{})
		check(c.t, err)
	}
}

func (c client) send(name string, m mailbox.Message) error {
	_, err := c.Put(c.t.Context(), Put{Mailbox: name, Messages: []*mailbox.Message{&m}})
	return err
}

func (c client) subscribe(name, pattern string) error {
	return c.send(subscribeCommand, mailbox.Message{ReplyTo: name, CorrelationID: pattern})
}

func (c client) publish(topic string) error {
	return c.send(publishCommand, mailbox.Message{CorrelationID: topic, Body: []byte(topic)})
}

func (c client) wantBodies(name string, want ...string) {
	c.t.Helper()
	all, err := c.Peek(c.t.Context(), name, mailbox.ID{}, 100)
	check(c.t, err)
	var got []string
	for _, d := range all {
		got = append(got, string(d.Body))
	}
	if !slices.Equal(got, want) {
		c.t.Errorf("%s holds %q, want %q", name, got, want)
	}
}

func TestBindingsLastAsLongAsTheirMailbox(t *testing.T) {
	opts := store.Options{Dir: t.TempDir()}
	c := startClient(t, opts, Config{})
	c.make("kept", "abandoned")
	check(t, c.DeclareEphemeral(t.Context(), "ephemeral", nil))
	for _, name := range []string{"kept", "kept", "abandoned", "ephemeral"} {
		check(t, errors.Join(c.subscribe(name, "a/+"), c.subscribe(name, "a/#"), c.subscribe(name, "z")))
	}
	check(t, c.send(unsubscribeCommand, mailbox.Message{ReplyTo: "kept", CorrelationID: "z"}))
	check(t, c.Abandon(t.Context(), "abandoned", actors.KeepReferrers))
	c.stop()

	c = startClient(t, opts, Config{})
	if names := c.List(false); !slices.Equal(names, []string{"kept"}) {
		t.Errorf("after a restart there are %q", names)
	}
	c.make("abandoned", "ephemeral")
	check(t, errors.Join(c.publish("a/b"), c.publish("a"), c.publish("z")))
	c.wantBodies("kept", "a/b")
	c.wantBodies("abandoned")
	c.wantBodies("ephemeral")
	if n := c.router.Figures().Bindings; n != 2 {
		t.Errorf("%d bindings, want 2", n)
	}
}

func TestClosingASessionEndsWhatItHeld(t *testing.T) {
	first := startClient(t, store.Options{}, Config{})
	second := first.as("")
	first.make("jobs")
	check(t, first.send("jobs", mailbox.Message{}))
	_, err := first.Take(t.Context(), Take{Mailbox: "jobs", Held: true})
	gone := make(chan struct{})
	check(t, errors.Join(err,
		first.DeclareEphemeral(t.Context(), "mine", func() { close(gone) }),
		first.DeclareEphemeral(t.Context(), "passed-on", nil), second.DeclareEphemeral(t.Context(), "passed-on", nil)))
	wantCode(t, "a lasting mailbox made ephemeral", first.DeclareEphemeral(t.Context(), "jobs", nil), mailbox.ErrExists)

	first.Close()
	<-gone
	got, err := second.Take(t.Context(), Take{Mailbox: "jobs"})
	if names := second.List(false); len(got) != 1 || got[0].Deliveries != 2 || !slices.Equal(names, []string{"jobs", "passed-on"}) {
		t.Errorf("took %v, %v; the mailboxes are %q", got, err, names)
	}
}

func TestRightsCoverEveryWayIn(t *testing.T) {
	users, err := access.NewUsers([]access.User{
		{Name: "root", Password: "secret", Admin: true},
		{Name: "worker", Password: "secret", Put: []string{"jobs*"}, Take: []string{"jobs*"}},
		{Name: "producer", Password: "secret", Put: []string{"*"}},
	})
	check(t, err)
	root, ctx := startClient(t, store.Options{}, Config{Users: users}), t.Context()
	worker, producer := root.as("worker"), root.as("producer")
	root.make("secret", "jobs")
	check(t, root.send("secret", mailbox.Message{}))
	leased, err := root.Take(ctx, Take{Mailbox: "secret"})
	check(t, err)

	second := func(_ any, err error) error { return err }
	toSecret := mailbox.Settings{MaxDeliveries: 1, DeadLetter: "secret"}
	for what, err := range map[string]error{
		"put":               worker.send("secret", mailbox.Message{}),
		"put that creates":  second(worker.Put(ctx, Put{Mailbox: "new", Create: true, Messages: []*mailbox.Message{{}}})),
		"take":              second(producer.Take(ctx, Take{Mailbox: "jobs"})),
		"take that creates": second(worker.Take(ctx, Take{Mailbox: "new", Create: true})),
		"consume":           second(worker.Consume("secret", actors.Consume{})),
		"ack by ID":         worker.Settle(ctx, mailbox.Settlement{ID: leased[0].ID}),
		"declare":           second(worker.Declare(ctx, "new", mailbox.Settings{})),
		"ephemeral":         producer.DeclareEphemeral(ctx, "new", nil),
		"dead letters":      second(worker.Declare(ctx, "jobs2", toSecret)),
		"later dead letters": worker.Configure(ctx, "jobs", func(s *mailbox.Settings) error {
			*s = toSecret
			return nil
		}),
		"publish":          worker.publish("secret"),
		"subscribe topic":  worker.subscribe("jobs", "secret"),
		"subscribe all":    worker.subscribe("jobs", "#"),
		"subscribe for it": worker.subscribe("secret", "jobs"),
		"rebind":           second(worker.Pipeline().Rebind("jobs", Rebinding{Add: []string{"secret"}})),
		"peek":             second(producer.Peek(ctx, "jobs", mailbox.ID{}, 1)),
		"stats":            second(worker.Stats("secret")),
		"purge":            second(producer.Purge(ctx, "jobs")),
		"pause":            producer.Pause(ctx, "jobs", true),
		"declare paused":   second(producer.Declare(ctx, "new", mailbox.Settings{Paused: true})),
		"abandon":          producer.Abandon(ctx, "jobs", actors.KeepReferrers),
		"system mailbox":   second(producer.Stats(mailbox.Undeliverable)),
		"forget":           worker.Forget(ctx, "b"),
	} {
		wantCode(t, what, err, mailbox.ErrForbidden)
	}
	if names := worker.List(true); !slices.Equal(names, []string{"jobs"}) || len(root.List(false)) != 2 {
		t.Errorf("the worker sees %q, and there are %q", names, root.List(false))
	}

	// An origin header is anyone's to write.
	check(t, worker.subscribe("jobs", "jobs/+"))
	check(t, worker.send("jobs", mailbox.Message{Headers: mailbox.Headers{}.With(mailbox.OriginHeader, "secret")}))
	result, err := worker.Redrive(ctx, "jobs")
	check(t, err)
	wantCode(t, "redrive", result.Why, mailbox.ErrForbidden)
}

func TestRedriveMovesWhatItCan(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("dead", "jobs")
	for _, origin := range []string{"jobs", "gone", "jobs"} {
		letter := (&mailbox.Message{Body: []byte(origin)}).AsDeadLetter(origin, mailbox.ID{}, "test")
		check(t, c.send("dead", *letter))
	}
	check(t, errors.Join(c.send("dead", mailbox.Message{Body: []byte("plain")}), c.Pause(t.Context(), "dead", true)))
	result, err := c.Redrive(t.Context(), "dead")
	if err != nil || result.Moved != 2 || result.Left != 2 {
		t.Errorf("%+v, %v", result, err)
	}
	c.wantBodies("jobs", "jobs", "jobs")
	c.wantBodies("dead", "gone", "plain")
	if got, _ := c.Take(t.Context(), Take{Mailbox: "jobs"}); len(got[0].Headers) > 0 {
		t.Errorf("it still has %v", got[0].Headers)
	}
}

func TestLimits(t *testing.T) {
	limits := mailbox.DefaultLimits()
	limits.Mailboxes, limits.Bindings, limits.Waiters, limits.BatchMessages, limits.MessageBytes = 2, 1, 1, 2, 10
	c := startClient(t, store.Options{}, Config{Limits: limits})
	c.make("a", "b", "a")
	_, err := c.Declare(t.Context(), "c", mailbox.Settings{})
	wantCode(t, "mailboxes", err, mailbox.ErrLimit)
	check(t, c.subscribe("a", "x"))
	wantCode(t, "bindings", c.subscribe("a", "y"), mailbox.ErrLimit)
	wantCode(t, "body", c.send("a", mailbox.Message{Body: make([]byte, 11)}), mailbox.ErrTooLarge)
	wantCode(t, "fields", c.send("a", mailbox.Message{Type: strings.Repeat("x", limits.HeaderBytes+1)}), mailbox.ErrTooLarge)
	_, err = c.Put(t.Context(), Put{Mailbox: "a", Messages: []*mailbox.Message{{}, {}, {}}})
	wantCode(t, "batch", err, mailbox.ErrTooLarge)

	_, err = c.Consume("a", actors.Consume{Ended: func(error) {}})
	check(t, err)
	_, err = c.Take(t.Context(), Take{Mailbox: "a", Wait: time.Hour})
	wantCode(t, "waiters", err, mailbox.ErrLimit)
	_, err = c.Take(t.Context(), Take{Mailbox: "a"}) // one that does not wait is no waiter
	check(t, err)
}

// stallDisk holds up every commit until proceed is closed.
func (c client) stallDisk() chan<- struct{} {
	stuck, proceed := make(chan struct{}), make(chan struct{})
	c.router.store.Commit(nil, func(error) {
		close(stuck)
		<-proceed
	})
	<-stuck
	return proceed
}

func TestAPipelineStopsWhileTheDiskIsBehind(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("jobs")
	proceed := c.stallDisk()

	const size, total = 64 << 10, 200
	p, body := c.Pipeline(), make([]byte, size)
	var started, confirmed atomic.Int64
	var producer sync.WaitGroup
	producer.Go(func() {
		for i := range total {
			p.Put(Put{Mailbox: "jobs", Messages: []*mailbox.Message{{Body: body, Label: fmt.Sprint(i)}}}, func(Receipt, error) { confirmed.Add(1) })
			started.Add(1)
		}
	})
	for !p.window.Blocked() {
		time.Sleep(time.Millisecond)
	}
	if n := started.Load(); n > backpressure.ConnectionWindow/size || confirmed.Load() > 0 {
		t.Errorf("%d puts are in flight and %d confirmed, with the disk stuck", n, confirmed.Load())
	}
	close(proceed)
	producer.Wait()
	p.Drain()
	if stats, _ := c.Stats("jobs"); stats.Ready != total {
		t.Errorf("%d messages, want %d", stats.Ready, total)
	}
}

func TestMatchingARebindsMasksHoldsUpNoPublish(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("jobs")
	p := c.Pipeline()
	_, first := p.Rebind("jobs", Rebinding{Add: []string{"old", "kept"}})
	_, err := p.Rebind("jobs", Rebinding{With: []string{"new"}, RemoveIf: func(topic string) bool {
		// This would never return if the bindings were locked.
		if err := c.publish(topic); err != nil {
			t.Error(err)
		}
		return topic != "kept"
	}})
	if bound, _, _ := c.Bindings("jobs"); first != nil || err != nil || fmt.Sprint(bound) != "[kept]" {
		t.Errorf("got %v, %v, %v", bound, first, err)
	}
}

func TestAnEphemeralMailboxOutlastsAnOldOwnerThatClosesMeanwhile(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	const mailboxes = 200 // so that the closing takes a while
	for range 20 {
		old, heir := c.as(""), c.as("")
		declareAll := func(s client) *sync.WaitGroup {
			var all sync.WaitGroup
			for i := range mailboxes {
				all.Go(func() {
					if err := s.DeclareEphemeral(t.Context(), fmt.Sprint("replies", i), nil); err != nil {
						t.Error(err)
					}
				})
			}
			return &all
		}
		declareAll(old).Wait()
		declaring := declareAll(heir)
		old.Close()
		if declaring.Wait(); len(c.List(false)) != mailboxes {
			t.Fatalf("%d of %d mailboxes are left", len(c.List(false)), mailboxes)
		}
		heir.Close()
	}
}

// Several protocols confirm an ack whose message has gone.
func TestThatAMessageHasGoneIsToldOnlyAfterTheSync(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("jobs")
	check(t, c.send("jobs", mailbox.Message{}))
	taken, err := c.Take(t.Context(), Take{Mailbox: "jobs"})
	check(t, err)
	m, p := c.router.mailboxes.ByName("jobs"), c.Pipeline()
	ack := mailbox.Settlement{ID: taken[0].ID, Verb: mailbox.Ack}

	proceed := c.stallDisk()
	answers := make(chan error, 3)
	answer := func(err error) { answers <- err }
	p.Settle(mailbox.Settlement{ID: ack.ID, Verb: mailbox.Remove}, nil)
	p.Settle(ack, answer)
	_, served := m.Waiters(t.Context())
	abandoned := p.Abandon("jobs", actors.KeepReferrers)
	p.Settle(ack, answer)
	m.Settle(ack, answer)
	early := len(answers)
	close(proceed)

	if check(t, errors.Join(served, abandoned)); early > 0 {
		t.Errorf("%d answers came before the sync", early)
	}
	for range cap(answers) {
		if err := <-answers; !errors.Is(err, mailbox.ErrNoMessage) && !errors.Is(err, mailbox.ErrNoMailbox) {
			t.Errorf("got %v", err)
		}
	}
}
