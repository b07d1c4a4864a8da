package routing

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/access"
)

// putAll puts one batch, and returns its IDs.
func (c client) putAll(name string, messages ...*mailbox.Message) []mailbox.ID {
	c.t.Helper()
	receipt, err := c.Put(c.t.Context(), Put{Mailbox: name, Messages: messages})
	check(c.t, err)
	return receipt.IDs
}

func (c client) takeAll(take Take, want int) []mailbox.Delivery {
	c.t.Helper()
	taken, err := c.Take(c.t.Context(), take)
	if err != nil || len(taken) != want {
		c.t.Fatalf("took %d messages, want %d: %v", len(taken), want, err)
	}
	return taken
}

func errorOf[T any](_ T, err error) error { return err }

func TestAKeyedPutOrPublishCanBeRepeated(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("jobs", "a", "b")
	check(t, errors.Join(c.subscribe("a", "#"), c.subscribe("b", "two")))
	key := strings.Repeat("k", 255)
	var first []mailbox.ID
	for range 2 {
		receipt, err := c.Put(t.Context(), Put{Mailbox: "jobs", IdempotencyKey: key, Messages: []*mailbox.Message{{Body: []byte("job")}}})
		if first == nil {
			first = receipt.IDs
		}
		if err != nil || !slices.Equal(receipt.IDs, first) || receipt.Copies != 0 {
			t.Errorf("put: %+v, %v; the first IDs were %v", receipt, err, first)
		}
		receipt, err = c.Put(t.Context(), Put{Mailbox: publishCommand, IdempotencyKey: key, Messages: []*mailbox.Message{
			{CorrelationID: "one", Body: []byte("1")}, {CorrelationID: "two", Body: []byte("2")},
		}})
		if err != nil || receipt.Copies != 3 || receipt.IDs != nil {
			t.Errorf("publish: %+v, %v", receipt, err)
		}
	}
	c.wantBodies("jobs", "job")
	c.wantBodies("a", "1", "2")
	c.wantBodies("b", "2")

	// No mailbox gets this one, so only the session can refuse it.
	long := Put{Mailbox: unsubscribeCommand, IdempotencyKey: key + "k", Messages: []*mailbox.Message{{ReplyTo: "a", CorrelationID: "x"}}}
	wantCode(t, "a long key", errorOf(c.Put(t.Context(), long)), mailbox.ErrInvalid)
}

func TestACopyThatDedupLeavesOutIsNotCounted(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	check(t, errorOf(c.Declare(t.Context(), "unique", mailbox.Settings{Dedup: true})))
	check(t, c.subscribe("unique", "news"))
	for _, want := range []int{1, 0} {
		receipt, err := c.Put(t.Context(), Put{Mailbox: publishCommand, Messages: []*mailbox.Message{{CorrelationID: "news"}}})
		if err != nil || receipt.Copies != want {
			t.Errorf("got %+v, %v; want %d copies", receipt, err, want)
		}
	}
}

func TestATakeMayHaveWholeGroups(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("jobs")
	c.putAll("jobs", &mailbox.Message{Group: "g"}, &mailbox.Message{Group: "g"})
	c.Return(c.takeAll(Take{Mailbox: "jobs", Max: 2}, 1))
	c.takeAll(Take{Mailbox: "jobs", Max: 2, WholeGroups: true}, 2)
}

func TestALateReturnLeavesTheNextLeaseAlone(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("jobs")
	c.putAll("jobs", &mailbox.Message{})
	first := c.takeAll(Take{Mailbox: "jobs"}, 1)
	c.Return(first)
	c.takeAll(Take{Mailbox: "jobs"}, 1) // which has the same number, since the first was not counted
	c.Return(first)
	c.takeAll(Take{Mailbox: "jobs"}, 0)
}

func TestSettleAllAnswersForEachMessage(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("a", "b")
	c.putAll("a", &mailbox.Message{}, &mailbox.Message{Body: []byte("stays")})
	c.putAll("b", &mailbox.Message{})
	a, b := c.takeAll(Take{Mailbox: "a", Max: 2}, 2), c.takeAll(Take{Mailbox: "b"}, 1)
	outcomes := c.SettleAll(t.Context(), []mailbox.Settlement{
		{ID: a[0].ID, Token: a[0].Token}, {ID: a[1].ID, Token: a[0].Token}, {}, {ID: b[0].ID},
	})
	for i, want := range []error{nil, mailbox.ErrStale, mailbox.ErrNoMessage, nil} {
		if !errors.Is(outcomes[i], want) {
			t.Errorf("settlement %d: got %v, want %v", i, outcomes[i], want)
		}
	}
	c.wantBodies("a", "stays")
	c.wantBodies("b")

	p, answers := c.Pipeline(), make(chan []error, 2)
	p.SettleAll(nil, func(outcomes []error) { answers <- outcomes })
	p.SettleAll([]mailbox.Settlement{{ID: a[1].ID}}, func(outcomes []error) { answers <- outcomes })
	p.Drain()
	if none, one := <-answers, <-answers; len(none) != 0 || len(one) != 1 || one[0] != nil {
		t.Errorf("the pipeline answered %v and %v", none, one)
	}
}

func TestRedriveSomeMovesOnlyWhatIsChosen(t *testing.T) {
	c := startClient(t, store.Options{}, Config{})
	c.make("dead", "jobs", "other")
	var letters []*mailbox.Message
	for _, body := range []string{"0", "1", "2", "3", "4", "5"} {
		origin := "jobs"
		if body == "0" {
			origin = "gone"
		}
		letters = append(letters, (&mailbox.Message{Body: []byte(body)}).AsDeadLetter(origin, mailbox.ID{}, "test"))
	}
	ids, foreign := c.putAll("dead", letters...), c.putAll("other", &mailbox.Message{Body: []byte("foreign")})
	for _, step := range []struct {
		which       Redrive
		moved, left int
	}{
		{Redrive{IDs: []mailbox.ID{}}, 0, 0},
		{Redrive{IDs: []mailbox.ID{ids[4], ids[4], foreign[0]}}, 1, 1},
		{Redrive{IDs: []mailbox.ID{ids[0], ids[3], ids[5]}, Max: 1}, 1, 1},
		{Redrive{Max: 1}, 1, 1},
		{Redrive{Max: 2, To: "other"}, 2, 0},
	} {
		result, err := c.RedriveSome(t.Context(), "dead", step.which)
		if err != nil || result.Moved != step.moved || result.Left != step.left {
			t.Errorf("%+v: got %+v, %v", step.which, result, err)
		}
	}
	c.wantBodies("jobs", "4", "3", "1")
	c.wantBodies("other", "foreign", "0", "2")
	c.wantBodies("dead", "5")

	for want, all := range map[mailbox.Code][]Redrive{
		mailbox.ErrNoMailbox: {{To: "gone"}},
		mailbox.ErrInvalid:   {{To: "dead"}, {To: mailbox.Undeliverable}, {Max: -1}, {IDs: make([]mailbox.ID, c.router.Limits().BatchMessages+1)}},
	} {
		for _, which := range all {
			wantCode(t, "a bad redrive", errorOf(c.RedriveSome(t.Context(), "dead", which)), want)
		}
	}
	c.takeAll(Take{Mailbox: "dead"}, 1) // No claim is left over.
}

func TestTheConsumeRightIsEnoughToWorkAndNoMore(t *testing.T) {
	users, err := access.NewUsers([]access.User{
		{Name: "root", Password: "secret", Admin: true},
		{Name: "worker", Password: "secret", Consume: []string{"jobs*"}},
	})
	check(t, err)
	root, ctx := startClient(t, store.Options{}, Config{Users: users}), t.Context()
	worker := root.as("worker")
	root.make("jobs")
	check(t, root.subscribe("jobs", "news"))
	ids := root.putAll("jobs", &mailbox.Message{}, &mailbox.Message{}, &mailbox.Message{}, &mailbox.Message{}, &mailbox.Message{Body: []byte("ready")})
	taken := worker.takeAll(Take{Mailbox: "jobs", Max: 4}, 4)
	same, more := Rebinding{Replace: true, With: []string{"news"}}, Rebinding{Add: []string{"jobs"}}

	check(t, errors.Join(
		worker.Settle(ctx, mailbox.Settlement{ID: ids[0], Verb: mailbox.Extend, For: time.Hour}),
		worker.Settle(ctx, mailbox.Settlement{ID: ids[0], Verb: mailbox.Ack}),
		worker.Settle(ctx, mailbox.Settlement{ID: ids[1], Verb: mailbox.Remove}),
		worker.Settle(ctx, mailbox.Settlement{ID: ids[2], Verb: mailbox.RemoveUnleased, Token: taken[2].Token}),
		worker.Settle(ctx, mailbox.Settlement{ID: ids[3], Verb: mailbox.Nack}),
		errorOf(worker.Stats("jobs")), errorOf(worker.MailboxOf(ids[0])),
		errorOf(worker.Declare(ctx, "jobs", mailbox.Settings{Dedup: true})), // It exists, so this changes nothing.
		errorOf(worker.Take(ctx, Take{Mailbox: "jobs2", Create: true})),
		errorOf(worker.Consume("jobs2", actors.Consume{Ended: func(error) {}})),
		worker.CheckRebinding("jobs3", Rebinding{}), worker.CheckRebinding("jobs", same), errorOf(worker.Pipeline().Rebind("jobs", same)),
	))
	for what, err := range map[string]error{
		"put":                   worker.send("jobs", mailbox.Message{}),
		"remove a ready one":    worker.Settle(ctx, mailbox.Settlement{ID: ids[4], Verb: mailbox.Remove}),
		"remove if unleased":    worker.Settle(ctx, mailbox.Settlement{ID: ids[4], Verb: mailbox.RemoveUnleased}),
		"purge":                 errorOf(worker.Purge(ctx, "jobs")),
		"redrive":               errorOf(worker.Redrive(ctx, "jobs")),
		"configure":             worker.Configure(ctx, "jobs", func(*mailbox.Settings) error { return nil }),
		"declare with settings": errorOf(worker.Declare(ctx, "jobs3", mailbox.Settings{Dedup: true})),
		"declare an ephemeral":  worker.DeclareEphemeral(ctx, "jobs3", nil),
		"pause":                 worker.Pause(ctx, "jobs", true),
		"abandon":               worker.Abandon(ctx, "jobs", actors.KeepReferrers),
		"check a new binding":   worker.CheckRebinding("jobs", more),
		"bind":                  errorOf(worker.Pipeline().Rebind("jobs", more)),
		"unbind":                errorOf(worker.Pipeline().Rebind("jobs", Rebinding{Replace: true})),
		"unsubscribe":           worker.send(unsubscribeCommand, mailbox.Message{ReplyTo: "jobs", CorrelationID: "news"}),
	} {
		wantCode(t, what, err, mailbox.ErrForbidden)
	}
	if worker.Settle(ctx, mailbox.Settlement{ID: ids[3], Verb: mailbox.RemoveUnleased, Token: taken[3].Token}) == nil {
		t.Error("an old receipt removed a message that is not leased")
	}
	root.wantBodies("jobs", "", "ready")
}

func TestASignedLoginHasItsUsersRights(t *testing.T) {
	users, err := access.NewUsers([]access.User{{Name: "root", Password: "secret", Admin: true}, {Name: "producer", Password: "other", Put: []string{"jobs"}}})
	check(t, err)
	r, login := startClient(t, store.Options{}, Config{Users: users}).router, Login{User: "producer"}
	s, err := r.OpenSigned(t.Context(), login, func(secret string) bool { return secret == "other" })
	check(t, err)
	check(t, s.Check(access.Put, "jobs"))
	wantCode(t, "take", s.Check(access.Take, "jobs"), mailbox.ErrForbidden)
	wantCode(t, "a wrong signature", errorOf(r.OpenSigned(t.Context(), login, func(string) bool { return false })), mailbox.ErrUnauthenticated)
}
