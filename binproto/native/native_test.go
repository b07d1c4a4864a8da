package native_test

import (
	"bytes"
	"strconv"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

var jobs = object{"Name": "jobs"}

func startWithJobs(t *testing.T) (*nativetest.Agent, *peer) {
	a := nativetest.Start(t, routing.Config{})
	p := dial(t, a)
	p.must(3, jobs)
	return a, p
}

func awaitWaiters(t *testing.T, a *nativetest.Agent, n int) {
	t.Helper()
	nativetest.Until(t, strconv.Itoa(n)+" are waiting", func() bool { return a.Stats("jobs").Waiters == n })
}

func TestAWaiterThatHangsUpSwallowsNothing(t *testing.T) {
	waits := map[string][]byte{
		"long poll": frame(8, 0, object{"Name": "jobs", "Duration": "1h"}),
		"take":      frame(38, 1, object{"Name": "jobs", "Wait": "1h"}),
		"consume":   frame(43, 1, object{"Name": "jobs", "Count": 5}),
	}
	hangUps := map[string]func(*peer, *stream){
		"closing the stream":     func(_ *peer, s *stream) { _ = s.Close() },
		"closing the connection": func(p *peer, _ *stream) { _ = p.mux.Close() },
		"a close request":        func(p *peer, _ *stream) { p.must(10, nil) },
	}
	for wait, request := range waits {
		for how, hangUp := range hangUps {
			t.Run(wait+" ended by "+how, func(t *testing.T) {
				a, other := startWithJobs(t)
				p := dial(t, a)
				s := p.open()
				s.write(request)
				awaitWaiters(t, a, 1)
				hangUp(p, s)
				awaitWaiters(t, a, 0)
				other.push("x")
				if m := other.must(6, jobs).Message; m == nil || m.Deliveries != 1 {
					t.Fatalf("got %+v, want a first delivery", m)
				}
			})
		}
	}
}

func TestADeliveryThatKillsItsClientCounts(t *testing.T) {
	a, p := startWithJobs(t)
	p.push("poison")
	for want := 1; want <= 300; want++ {
		victim := dial(t, a)
		s := victim.open()
		s.send(8, 0, object{"Name": "jobs", "Duration": "1m"})
		m := s.reply().Message
		if _ = victim.mux.Close(); m == nil || m.Deliveries != want {
			t.Fatalf("got %+v, want delivery %d", m, want)
		}
	}
}

func TestRequestsBehindALongPollAreServedInTurn(t *testing.T) {
	a, p := startWithJobs(t)
	s := p.open()
	s.send(8, 0, object{"Name": "jobs", "Duration": "1h"})
	awaitWaiters(t, a, 1)
	s.send(13, 0, nil)
	p.push("x")
	if first, second := s.reply(), s.reply(); first.Message == nil || second.InFlight != 1 {
		t.Fatalf("got %+v, then %+v", first, second)
	}
}

func TestPipelinedPutsKeepTheirOrderAndOutliveAHalfClose(t *testing.T) {
	_, p := startWithJobs(t)
	const n = 3000
	s := p.open()
	var all []byte
	for i := range uint32(n) {
		all = append(all, frame(37, i, object{"Name": "jobs", "Messages": []object{{"body": strconv.Itoa(int(i))}}})...)
	}
	s.write(all)
	_ = s.Close()
	ids := make([]string, n)
	for range n {
		r := s.reply()
		ids[r.id] = r.MessageIDs[0]
	}
	s.wantEnd()
	taken := p.must(38, object{"Name": "jobs", "Max": n}).Messages
	if len(taken) != n {
		t.Fatalf("took %d", len(taken))
	}
	for i, m := range taken {
		if string(m.Body) != strconv.Itoa(i) || m.ID != ids[i] {
			t.Fatalf("message %d is %q with ID %s, want ID %s", i, m.Body, m.ID, ids[i])
		}
	}
}

func TestTheLargestMessagePassesWhole(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a, p := startWithJobs(t)
	body := strings.Repeat("0123456789abcdef", a.Router.Limits().MessageBytes/16)
	p.push(body)
	// More connections than the agent has room for at once: each must give its room back.
	for range 5 {
		reader := dial(t, a)
		m := reader.must(6, jobs).Message
		if m == nil || !bytes.Equal(m.Body, []byte(body)) {
			t.Fatal("the body has changed")
		}
		reader.must(11, object{"MessageId": m.ID})
	}
}

func TestAStoppingAgentAnswersAndExecutesWills(t *testing.T) {
	a, p := startWithJobs(t)
	p.must(3, object{"Name": "heir"})
	p.must(9, object{"Name": ":lwt", "Message": object{"reply_to": "heir"}})
	old, own := p.open(), p.open()
	old.send(8, 0, object{"Name": "jobs", "Duration": "1h"})
	own.send(43, 1, object{"Name": "jobs", "Count": 1})
	awaitWaiters(t, a, 2)
	a.StopServing()
	wantError(t, old.reply(), "the agent is stopping")
	wantError(t, own.reply(), "the agent is stopping")
	nativetest.Until(t, "the will is there", func() bool { return a.Stats("heir").Ready == 1 })
}

func withUsers(t testing.TB) routing.Config {
	users, err := access.NewUsers([]access.User{
		{Name: "admin", Password: "root", Admin: true},
		{Name: "producer", Password: "secret", Put: []string{"jobs"}},
		{Name: "worker", Password: "secret", Consume: []string{"jobs"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	return routing.Config{Users: users}
}

func TestEveryRequestNeedsTheLogin(t *testing.T) {
	p := dial(t, nativetest.Start(t, withUsers(t)))
	s := p.open()
	for _, typ := range []byte{3, 4, 5, 6, 8, 9, 11, 12, 33, 34, 35, 36, 37, 38, 39, 40, 41, 42, 43, 47, 48, 49, 50} {
		s.send(typ, 1, object{})
		wantError(t, s.reply(), "login required")
	}
	wantError(t, p.do(10, nil), "login required")
	wantError(t, p.do(13, nil), "login required")
	wantError(t, p.do(9, object{"Name": "jobs", "Message": object{"body": make([]byte, 1<<20)}}), "login required")
	wantError(t, p.do(32, object{"User": "admin", "Password": "wrong"}), "wrong user name or password")
	wantError(t, p.do(3, jobs), "login required")

	// The login is the connection's, covers what is pipelined behind it, and outlasts a close.
	s.write(append(frame(32, 1, object{"User": "admin", "Password": "root"}), frame(33, 2, jobs)...))
	if login, declare := s.reply(), s.reply(); login.typ != 64 || declare.typ != 64 {
		t.Fatalf("got %+v and %+v", login, declare)
	}
	p.must(10, nil)
	p.push("x")
	wantError(t, p.do(32, object{"User": "producer", "Password": "secret"}), "logged in already")
}

func TestRightsCoverAcksSettingsAndWills(t *testing.T) {
	a := nativetest.Start(t, withUsers(t))
	admin, producer := dial(t, a), dial(t, a)
	admin.must(32, object{"User": "admin", "Password": "root"})
	producer.must(32, object{"User": "producer", "Password": "secret"})
	settled := object{"Name": "jobs", "Settings": object{"retention": "1h"}}
	admin.must(33, settled)
	producer.must(33, settled)
	producer.push("x")
	id := admin.must(6, jobs).Message.ID

	wantError(t, producer.do(33, object{"Name": "jobs", "Settings": object{"retention": "1s"}}), "forbidden")
	wantError(t, producer.do(6, jobs), "forbidden")
	wantError(t, producer.do(43, object{"Name": "jobs", "Count": 1}), "forbidden")
	wantError(t, producer.do(12, object{"MessageId": id}), "forbidden")
	wantError(t, producer.do(9, object{"Name": ":lwt", "Message": object{"reply_to": "other"}}), "forbidden")
	wantError(t, producer.do(9, object{"Name": ":lwt", "Message": object{"reply_to": ":publish", "correlation_id": "t"}}), "forbidden")
}
