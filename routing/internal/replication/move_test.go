package replication

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
)

func TestDeadLettersMoveBetweenShardsAndBack(t *testing.T) {
	agents := newNet(t).startHolders("a", "b", "c")
	if forward.ShardFor("jobs") == forward.ShardFor("dead") {
		t.Fatal("the test needs two shards")
	}
	a, settings := agents[0], mailbox.Settings{Replicated: true, MaxDeliveries: 1, DeadLetter: "dead"}
	if _, _, err := a.finder.Declare(t.Context(), "jobs", settings, nil); !errors.Is(err, mailbox.ErrInvalid) {
		t.Errorf("without a replicated dead-letter mailbox: %v", err)
	}
	a.declare("dead", mailbox.Settings{})
	bodies := numbered("job", 200)
	put(t, a.declare("jobs", settings), bodies...)
	leader, others := leaderOfJobs(t, agents)
	jobs, dead := others[0].mailbox("jobs"), others[0].mailbox("dead")
	for i := 0; must(jobs.Stats(t.Context())).Ready > 0; i++ {
		check(t, settle(t, jobs, takeOne(t, jobs), mailbox.Nack))
		if i == len(bodies)/2 {
			leader.kill()
		}
	}
	eventually(t, "all are dead letters", func() bool { return must(dead.Stats(t.Context())).Ready >= len(bodies) })
	wantBodies(t, dead, bodies...)

	letters := must(dead.Claim(t.Context(), others[0].finder.NewHolder(), mailbox.ID{}, 3))
	for i, letter := range letters {
		move := actors.Put{Messages: []*mailbox.Message{letter.Revived()}, Replaces: letters[i : i+1]}
		_, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { jobs.Put(move, done) })
		check(t, err)
	}
	eventually(t, "they are back", func() bool { return must(jobs.Stats(t.Context())).Ready >= 3 })
	wantBodies(t, jobs, bodies[:3]...)
	wantBodies(t, dead, bodies[3:]...)
}

func TestAMessageThatLeavesAShardIsNotDelayedByAnotherHostsWallClock(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	dead, jobs := a.declare("dead", mailbox.Settings{}), a.declare("jobs", mailbox.Settings{})
	put(t, dead, "letter")
	letters := must(dead.Claim(t.Context(), a.finder.NewHolder(), mailbox.ID{}, 1))
	revived := letters[0].Revived()
	revived.NotBefore = time.Now().Add(time.Hour) // the present, on a leader whose clock was ahead
	must(actors.Await(t.Context(), func(done func([]mailbox.ID, error)) {
		jobs.Put(actors.Put{Messages: []*mailbox.Message{revived}, Replaces: letters}, done)
	}))
	eventually(t, "it is ready", func() bool { return must(jobs.Stats(t.Context())).Ready == 1 })
}

func handOver(t *testing.T, from *testAgent, bodies ...string) {
	for _, body := range bodies {
		must(actors.Await(t.Context(), func(done func([]mailbox.ID, error)) {
			from.client.Transfer().HandOver("jobs", actors.Put{Messages: message(body)}, done)
		}))
	}
}

func TestAMessageThatAnotherShardWouldRefuseStaysInItsMailbox(t *testing.T) {
	a, small := newQuickNet(t).startHolders("a")[0], new(int64(3))
	limitBodies := func(m handle.Mailbox, limit *int64) {
		check(t, m.Configure(t.Context(), func(s *mailbox.Settings) error { s.MaxBodyBytes = limit; return nil }, nil))
	}
	dead := a.declare("dead", mailbox.Settings{MaxBodyBytes: small})
	jobs := a.declare("jobs", mailbox.Settings{MaxDeliveries: 1, DeadLetter: "dead"})
	put(t, jobs, "large")
	check(t, settle(t, jobs, takeOne(t, jobs), mailbox.Nack))
	for range 20 { // round trips, in which it would have left
		put(t, dead, "x")
		check(t, settle(t, dead, takeOne(t, dead), mailbox.Ack))
	}
	if held := must(jobs.Stats(t.Context())).Messages(); held != 1 {
		t.Fatalf("jobs holds %d messages", held)
	}
	limitBodies(dead, nil)
	eventually(t, "it is a dead letter", func() bool { return len(contents(t, dead)) == 1 })

	limitBodies(jobs, small)
	letters := must(dead.Claim(t.Context(), a.finder.NewHolder(), mailbox.ID{}, 1))
	redrive := actors.Put{Messages: []*mailbox.Message{letters[0].Revived()}, Replaces: letters}
	if _, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { jobs.Put(redrive, done) }); !errors.Is(err, mailbox.ErrTooLarge) {
		t.Errorf("the redrive: %v", err)
	}
	wantBodies(t, dead, "large")
}

// A directory that goes back in time sends them again, and counts on none having been skipped.
func TestMessagesOnTheirWayArriveOnceAndInOrderWhateverTheSettings(t *testing.T) {
	n := newQuickNet(t)
	a, b := n.startHolders("a")[0], n.start("b", t.TempDir())
	m := a.declare("jobs", mailbox.Settings{MaxBodyBytes: new(int64(10)), Dedup: true, MaxMessages: new(int64(2))})
	bodies := []string{"too large for the mailbox", "twice", "twice"}
	b.mailbox("jobs")
	b.setCut(true)
	handOver(t, b, bodies...)
	b.stop()
	backup := t.TempDir()
	check(t, os.CopyFS(backup, os.DirFS(b.dir)))
	b = b.restart()
	eventually(t, "the mailbox is full", func() bool { return b.client.Transfer().Waiting("jobs") == 1 })
	b.stop()
	wantBodies(t, m, bodies[:2]...)
	check(t, m.Configure(t.Context(), func(s *mailbox.Settings) error { s.MaxMessages = nil; return nil }, nil))
	for stream := range 40 { // of the same agent's outboxes, which must not make the mailbox forget its place in this one
		from := &actors.Position{Stream: fmt.Sprint(stream), Last: 1 << 50}
		must(actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { m.Put(actors.Put{Sender: b.store.Identity(), From: from}, done) }))
	}

	b = n.start("b", backup)
	eventually(t, "nothing is on its way", func() bool { return b.client.Transfer().Waiting("jobs") == 0 })
	wantBodies(t, m, bodies...)
}

func TestARecoveryKeepsAMoveThatWasNeverCommitted(t *testing.T) {
	names := []string{"a", "b", "c", "d", "e"}
	agents := newNet(t).startHolders(names...)
	holdersOf := func(name string) []string { return rank(forward.ShardFor(name), names)[:3] }
	holdsJobs := func(a *testAgent) bool { return slices.Contains(holdersOf("jobs"), a.name) }
	spare := slices.DeleteFunc(slices.Clone(agents), holdsJobs)
	deadName := "dead" // of a shard that keeps its majority
	for !slices.Contains(holdersOf(deadName), spare[0].name) || !slices.Contains(holdersOf(deadName), spare[1].name) {
		deadName += "x"
	}
	dead := spare[0].declare(deadName, mailbox.Settings{})
	jobs := spare[0].declare("jobs", mailbox.Settings{MaxDeliveries: 1, DeadLetter: deadName})
	put(t, jobs, "begins the stream", "uncommitted", "later")
	check(t, settle(t, jobs, takeOne(t, jobs), mailbox.Nack))
	eventually(t, "the first dead letter is there", func() bool { return len(contents(t, dead)) == 1 })

	survivor, _ := leaderOfJobs(t, agents)
	d := takeOne(t, survivor.mailbox("jobs"))
	survivor.setCut(true)
	survivor.mailbox("jobs").Settle(mailbox.Settlement{ID: d.ID, Verb: mailbox.Nack, Token: d.Token}, func(error) {})
	time.Sleep(300 * time.Millisecond) // for its own disk, since no answer will come
	survivor.kill()

	takeOne(t, jobs)
	check(t, settle(t, jobs, takeOne(t, jobs), mailbox.Nack))
	eventually(t, "the target has a later position", func() bool { return len(contents(t, dead)) > 1 })
	for _, a := range agents {
		if holdsJobs(a) {
			a.kill()
		}
	}
	survivor.restart()
	eventually(t, "the recovery works", func() bool { _, err := spare[0].Recover(t.Context(), true); return err == nil })
	eventually(t, "the message is in one of the mailboxes", func() bool {
		inJobs, _ := jobs.Peek(t.Context(), mailbox.ID{}, 10, nil) // They may have no leaders yet.
		inDead, _ := dead.Peek(t.Context(), mailbox.ID{}, 10, nil)
		return slices.ContainsFunc(append(inJobs, inDead...), func(d mailbox.Delivery) bool { return string(d.Body) == "uncommitted" })
	})
}
