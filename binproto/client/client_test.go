package client_test

import (
	"context"
	"errors"
	"net/http/httptest"
	"os"
	"os/exec"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// TestMain runs an agent for the examples.
func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "lyra-examples")
	must(err)
	agent, err := nativetest.Open(dir, routing.Config{})
	must(err)
	must(os.Setenv("LYRA_ADDRESS", agent.Address))
	m.Run()
	must(errors.Join(agent.Close(), os.RemoveAll(dir), goleak.Find()))
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func dial(t *testing.T, a *nativetest.Agent) *client.Client {
	t.Helper()
	c, err := client.Dial(t.Context(), a.Address, client.Options{})
	ok(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// start gives an agent with the mailbox "jobs", and a context that bounds the test.
func start(t *testing.T) (context.Context, *nativetest.Agent, *client.Client) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), nativetest.Patience)
	t.Cleanup(cancel)
	a := nativetest.Start(t, routing.Config{})
	c := dial(t, a)
	ok(t, c.Declare(ctx, "jobs", client.Settings{}))
	return ctx, a, c
}

func text(body string) client.Message { return client.Message{Body: []byte(body)} }

func put(t *testing.T, c *client.Client, n int) {
	t.Helper()
	messages := make([]client.Message, n)
	for i := range messages {
		messages[i] = text(strconv.Itoa(i))
	}
	_, err := c.PutBatch(t.Context(), "jobs", messages)
	ok(t, err)
}

func awaitWaiter(t *testing.T, a *nativetest.Agent) {
	t.Helper()
	nativetest.Until(t, "a take waits", func() bool { return a.Stats("jobs").Waiters == 1 })
}

func TestItPullsInNoneOfTheAgent(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", ".").Output()
	ok(t, err)
	if !strings.Contains(string(out), "hashicorp/yamux") {
		t.Fatalf("this is not the list of the client's imports:\n%s", out)
	}
	for _, heavy := range []string{"pebble", "protoactor", "grpc", "memberlist", "goja", "lyra/routing", "lyra/actors", "mailbox/store"} {
		if strings.Contains(string(out), heavy) {
			t.Errorf("the client imports %s", heavy)
		}
	}
}

func TestEveryFieldComesBack(t *testing.T) {
	ctx, _, c := start(t)
	sent := client.Message{
		Body: []byte{0, 0xff}, Headers: map[string]string{"a": "1", "ü": ""}, ContentType: "ct", ContentEncoding: "ce",
		CorrelationID: "ci", ReplyTo: "rt", Type: "ty", UserID: "ui", AppID: "ai", Priority: 7, Key: -1 << 63,
		Timestamp: time.Date(2020, 1, 2, 3, 4, 5, 6, time.UTC),
	}
	ids, err := c.PutBatch(ctx, "jobs", []client.Message{{Key: -1 << 63, Delay: 1<<63 - 1}, text("later key"), sent})
	ok(t, err)
	_, err = c.Put(ctx, "jobs", client.Message{Body: []byte("delayed"), Delay: time.Hour})
	ok(t, err)
	d, err := c.Take(ctx, "jobs", 0)
	ok(t, err)
	if !reflect.DeepEqual(d.Message, sent) || d.ID != ids[2] || d.Deliveries != 1 {
		t.Fatalf("got %+v", d)
	}
	ok(t, d.Nack(ctx, time.Hour))
	is(t, d.Ack(ctx), client.ErrLeaseLost)
	d, err = c.Take(ctx, "jobs", 0)
	ok(t, err)
	ok(t, d.Ack(ctx))
	_, err = c.Take(ctx, "jobs", time.Millisecond)
	is(t, err, client.ErrEmpty)
}

func TestAForwardedHeaderKeepsItsType(t *testing.T) {
	ctx, a, c := start(t)
	session, err := a.Router.Open(ctx, routing.Login{})
	ok(t, err)
	headers := mailbox.Headers{{Name: "b", Value: "x", Kind: mailbox.BinaryHeader}, {Name: "n", Value: "[1]", Kind: mailbox.JSONHeader}}
	_, err = session.Put(ctx, routing.Put{Mailbox: "jobs", Messages: []*mailbox.Message{{Headers: headers}}})
	ok(t, err)
	d, err := c.Take(ctx, "jobs", 0)
	ok(t, err)
	_, err = c.Put(ctx, "jobs", d.Message)
	ok(t, err)
	taken, err := session.Take(ctx, routing.Take{Mailbox: "jobs"})
	if err != nil || !reflect.DeepEqual(taken[0].Headers, headers) {
		t.Fatalf("got %+v, %v", taken, err)
	}
}

func TestRefusalsHaveTheirKindAndAKnownOutcome(t *testing.T) {
	ctx, _, c := start(t)
	ok(t, c.Declare(ctx, "jobs", client.Settings{MaxMessages: 2, Dedup: true}))
	put(t, c, 1)
	for _, refusal := range []struct {
		name  string
		batch []client.Message
		want  error
	}{
		{"nowhere", []client.Message{{}}, client.ErrNoMailbox},
		{"two words", []client.Message{{}}, client.ErrInvalid},
		{"jobs", []client.Message{text("0")}, client.ErrDuplicate},
		{"jobs", []client.Message{text("a"), text("b")}, client.ErrFull},
		{"jobs", []client.Message{{Priority: 10}}, client.ErrInvalid},
		{"jobs", []client.Message{{Body: make([]byte, 16<<20+1)}}, client.ErrInvalid},
	} {
		_, err := c.PutBatch(ctx, refusal.name, refusal.batch)
		if is(t, err, refusal.want); errors.Is(err, client.ErrUnknownOutcome) {
			t.Errorf("%v", err)
		}
	}
	is(t, c.Declare(ctx, "jobs", client.Settings{MaxDeliveries: 1}), client.ErrInvalid)
	is(t, c.Reply(ctx, &client.Delivery{Message: client.Message{ReplyTo: ":publish", CorrelationID: "t"}}, text("")), client.ErrInvalid)
	is(t, new(client.Delivery).Ack(ctx), client.ErrInvalid)
	is(t, c.Consume(ctx, "jobs", 0, nil), client.ErrInvalid)
	is(t, c.Consume(ctx, "nowhere", 1, nil), client.ErrNoMailbox)

	ended, cancel := context.WithCancel(ctx)
	cancel()
	if _, err := c.Put(ended, "jobs", text("c")); !errors.Is(err, context.Canceled) || errors.Is(err, client.ErrUnknownOutcome) {
		t.Errorf("got %v", err)
	}
}

func TestDialSaysWhatIsWrong(t *testing.T) {
	web := httptest.NewServer(nil)
	address := web.Listener.Addr().String()
	_, err := client.Dial(t.Context(), address, client.Options{})
	if err == nil || !strings.Contains(err.Error(), "native port") || errors.Is(err, client.ErrUnknownOutcome) {
		t.Errorf("at an HTTP port: %v", err)
	}
	_, err = client.Dial(t.Context(), address, client.Options{CAFile: "client.go"})
	if web.Close(); err == nil || !strings.Contains(err.Error(), "no PEM certificate") {
		t.Errorf("with a wrong CA file: %v", err)
	}
}

func TestConcurrentPutsEachGetTheirOwnID(t *testing.T) {
	ctx, _, c := start(t)
	const n = 1000
	ids := make([]string, n)
	var producers sync.WaitGroup
	for i := range n {
		producers.Go(func() { ids[i], _ = c.Put(ctx, "jobs", text(strconv.Itoa(i))) })
	}
	producers.Wait()
	for range n {
		d, err := c.Take(ctx, "jobs", 0)
		ok(t, err)
		if i, _ := strconv.Atoi(string(d.Body)); ids[i] != d.ID {
			t.Fatalf("put %d got ID %q, and its message has %s", i, ids[i], d.ID)
		}
	}
}

func TestACancelledTakeSwallowsNothing(t *testing.T) {
	ctx, a, c := start(t)
	for range 50 {
		waiting, cancel := context.WithCancel(ctx)
		taken := make(chan *client.Delivery)
		go func() {
			d, _ := c.Take(waiting, "jobs", time.Hour)
			taken <- d
		}()
		awaitWaiter(t, a)
		go func() { _, _ = c.Put(ctx, "jobs", text("x")) }()
		cancel()
		d, err := <-taken, error(nil)
		if d == nil {
			d, err = c.Take(ctx, "jobs", time.Hour)
		}
		if err != nil || d.Deliveries != 1 {
			t.Fatalf("got %+v, %v", d, err)
		}
		ok(t, d.Ack(ctx))
	}
}

func TestCloseReleasesAtOnceAndEndsCalls(t *testing.T) {
	ctx, a, c := start(t)
	other := dial(t, a)
	put(t, c, 1)
	d, err := c.Take(ctx, "jobs", 0)
	ok(t, err)
	ok(t, c.DeclareEphemeral(ctx, "mine"))
	ended := make(chan error, 2)
	go func() { ended <- c.Consume(ctx, "mine", 1, nil) }()
	go func() {
		_, err := c.Take(ctx, "mine", time.Hour)
		ended <- err
	}()
	nativetest.Until(t, "both wait", func() bool { return a.Stats("mine").Waiters == 2 })

	ok(t, c.Close())
	is(t, <-ended, client.ErrClosed)
	is(t, <-ended, client.ErrClosed)
	is(t, d.Ack(ctx), client.ErrLeaseLost)
	_, err = c.Put(ctx, "jobs", text("x"))
	is(t, err, client.ErrClosed)
	_, err = other.Take(ctx, "jobs", 0)
	ok(t, err)
	_, err = other.Take(ctx, "mine", 0)
	is(t, err, client.ErrNoMailbox)
}

func TestAReconnectRestoresSubscriptionsAndTakes(t *testing.T) {
	ctx, a, c := start(t)
	ok(t, c.DeclareEphemeral(ctx, "events"))
	ok(t, c.DeclareEphemeral(ctx, "dropped"))
	ok(t, c.Abandon(ctx, "dropped"))
	ok(t, c.Subscribe(ctx, "events", "maintaining/#"))
	ok(t, c.Subscribe(ctx, "events", "old/#"))
	ok(t, c.Unsubscribe(ctx, "events", "old/#"))
	put(t, c, 1)
	first, err := c.Take(ctx, "jobs", 0)
	ok(t, err)
	taken := make(chan *client.Delivery)
	go func() {
		d, _ := c.Take(ctx, "jobs", time.Hour)
		taken <- d
	}()
	awaitWaiter(t, a)

	a.Cut()
	second := <-taken
	if second == nil || second.ID != first.ID {
		t.Fatalf("got %+v", second)
	}
	is(t, first.Nack(ctx, 0), client.ErrLeaseLost)
	ok(t, second.Ack(ctx))
	ok(t, c.Publish(ctx, "old/1", text("")))
	ok(t, c.Publish(ctx, "maintaining/1", text("")))
	if d, err := c.Take(ctx, "events", 0); err != nil || d.Topic != "maintaining/1" {
		t.Fatalf("got %+v, %v", d, err)
	}
	_, err = c.Take(ctx, "dropped", 0)
	is(t, err, client.ErrNoMailbox)
}

func TestRequestsGetTheirOwnRepliesOrAnUnknownOutcome(t *testing.T) {
	ctx, a, c := start(t)
	failed := make(chan error)
	go func() {
		_, err := c.Request(ctx, "jobs", text("unanswered"))
		failed <- err
	}()
	nativetest.Until(t, "the request is there", func() bool { return a.Stats("jobs").Ready == 1 })
	a.Cut()
	is(t, <-failed, client.ErrUnknownOutcome)

	service := dial(t, a)
	go func() {
		_ = service.Consume(ctx, "jobs", 16, func(ctx context.Context, d *client.Delivery) error {
			return service.Reply(ctx, d, client.Message{Body: d.Body})
		})
	}()
	var callers sync.WaitGroup
	for i := range 500 {
		callers.Go(func() {
			if answer, err := c.Request(ctx, "jobs", text(strconv.Itoa(i))); err != nil || string(answer.Body) != strconv.Itoa(i) {
				t.Errorf("request %d: got %q, %v", i, answer.Body, err)
			}
		})
	}
	callers.Wait()
	nativetest.Until(t, "the orphaned request is acked too", func() bool { return a.Stats("jobs").Messages() == 0 })
}
