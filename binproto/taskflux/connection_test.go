package taskflux_test

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/lyra-mq/lyra/binproto/taskflux"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// These use the default queue.
const (
	enqueueJob     = `"CE" 00 0000000000000007 s"job" "K" `
	dequeueNow     = `"CD" 00 00000000`
	dequeueForever = `"CD" 00 ffffffff`
	theJob         = `"cd" 01 0000000000000007 s"job"`
)

func (a *agent) awaitIdle(name string) {
	a.t.Helper()
	a.await(name, "nobody waits or holds a lease", func(c mailbox.Counts) bool { return c.Waiters+c.Leased == 0 })
}

// wantDeliveries checks that the default queue holds one message, delivered n times so far.
func (a *agent) wantDeliveries(n int) {
	a.t.Helper()
	a.awaitIdle(mailbox.Default)
	held, err := a.session().Peek(a.t.Context(), mailbox.Default, mailbox.ID{}, 10)
	if check(a.t, err); len(held) != 1 || held[0].Deliveries != n {
		a.t.Fatalf("the queue holds %+v, want one message with %d deliveries", held, n)
	}
}

func TestWaitingDequeuesAreServedInTurn(t *testing.T) {
	for _, trickle := range []bool{false, true} {
		a := start(t, setup{trickle: trickle})
		first, second, producer := a.connect(), a.connect(), a.connect()
		first.send(dequeueForever)
		a.awaitWaiters(mailbox.Default, 1)
		second.send(dequeueForever + ` "K"`)
		a.awaitWaiters(mailbox.Default, 2)

		producer.do(enqueueJob, `"kk"`)
		first.want(theJob)
		first.do(`"N"`, `"k"`)
		second.want(theJob + ` "k"`)
		second.do(dequeueNow, `"cd" 00`)
	}
}

func TestHangUpDuringAWaitTakesNothing(t *testing.T) {
	for name, hangUp := range map[string]func(client){
		"close": func(c client) { _ = c.Close() },
		"reset": func(c client) { _, _ = c.SetLinger(0), c.Close() },
		"close after an early ack": func(c client) {
			c.send(`"K"`)
			_ = c.Close()
		},
		"half close": func(c client) {
			check(c.t, c.CloseWrite())
			c.want(`"cd" 00`)
			c.wantEnd()
		},
		"flood": func(c client) {
			c.write(bytes.Repeat([]byte("K"), 20_000))
			c.want(`"e" 00000001 s"8192 bytes came during a waiting dequeue; send one command at a time"`)
			c.wantEnd()
		},
	} {
		t.Run(name, func(t *testing.T) {
			a := start(t, setup{})
			c := a.connect()
			c.send(dequeueForever)
			a.awaitWaiters(mailbox.Default, 1)
			hangUp(c)
			a.awaitWaiters(mailbox.Default, 0)
			a.connect().do(enqueueJob, `"kk"`)
			a.wantDeliveries(0)
		})
	}
}

func TestHangUpThatCrossesAnEnqueueLosesNothing(t *testing.T) {
	a := start(t, setup{})
	producer := a.connect()
	for range 50 {
		c := a.connect()
		c.send(dequeueForever)
		a.awaitWaiters(mailbox.Default, 1)
		producer.send(enqueueJob)
		check(t, c.Close())
		producer.want(`"kk"`)
		producer.do(dequeueForever, theJob)
		producer.do(`"K"`, `"k"`)
	}
}

func TestDisconnectBeforeTheAckReturnsTheRecord(t *testing.T) {
	a := start(t, setup{})
	c := a.connect()
	c.do(enqueueJob+dequeueNow, `"kk" `+theJob)
	check(t, c.Close())
	a.wantDeliveries(1)
}

func TestQueueDeletedUnderItsClients(t *testing.T) {
	a := start(t, setup{})
	holder, waiter := a.connect(), a.connect()
	holder.do(`"CQ" 01 "q" 00000000 ffffffff ffffffff 00 "CE" 01 "q" 0000000000000007 s"job" "K"`, `"kkk"`)
	holder.do(`"CD" 01 "q" 00000000`, theJob)
	waiter.send(`"CD" 01 "q" ffffffff`)
	a.awaitWaiters("q", 1)
	a.connect().do(`"CR" 01 "q"`, `"k"`)
	waiter.want(`"cx" 00000002 s"no such mailbox: \"q\" was abandoned"`)
	holder.do(`"K"`, `"k"`)
}

func TestStopAnswersAWaitAndEndsEveryConnection(t *testing.T) {
	a := start(t, setup{})
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	idle, waiter, midway := a.connect(), a.connect(), a.connect()
	waiter.send(dequeueForever)
	midway.do(`"CE" 00 0000000000000000 s"x"`, `"k"`)
	a.awaitWaiters(mailbox.Default, 1)
	a.stop()
	waiter.want(`"cx" 00000000 s"unavailable: the agent is stopping"`)
	for _, c := range []client{idle, waiter, midway} {
		c.wantEnd()
		check(t, c.Close())
	}
}

func TestAgentsBodyLimit(t *testing.T) {
	const limit = 4 * routing.SmallRequest
	for dialect, policy := range map[taskflux.Dialect]string{taskflux.Source: "00000002", taskflux.DotNet: "00000003"} {
		c := start(t, setup{dialect: dialect, limits: func(l *mailbox.Limits) { l.MessageBytes = limit }}).connect()
		for size, reply := range map[int]string{limit: `"kk"`, limit + 1: `"kcp" ` + policy + ` 00040000`} {
			c.send(fmt.Sprintf(`"CE" 00 0000000000000000 %08x`, size))
			c.write(make([]byte, size))
			c.do(`"K"`, reply)
		}
		c.do(`"CC" 00`, `"cc" 00000001`)
	}
}

// Each round needs room that the one before must have given back.
func TestLargeBodiesPassWhole(t *testing.T) {
	a := start(t, setup{})
	body := bytes.Repeat([]byte("0123456789abcdef"), 1<<20)
	c := a.connect()
	for _, step := range []string{`"N"`, `"N"`, `"N"`, `"N"`, `"K"`} {
		c.send(`"CE" 00 0000000000000000 01000000`)
		c.write(body)
		c.do(step, `"kk"`)
	}
	c.do(dequeueNow, `"cd" 01 0000000000000000 01000000`)
	c.read(body)
}

func TestSlowClientsAreDroppedAndIdleOnesAreNot(t *testing.T) {
	a := start(t, setup{limits: func(l *mailbox.Limits) { l.RequestTimeout = 2 * time.Second }})
	idle, working := a.connect(), a.connect()
	working.do(enqueueJob+dequeueNow, `"kk" `+theJob)
	silent, midPacket, midEnqueue := a.dial(), a.connect(), a.connect()
	midPacket.send(`"CE" 00 0000`)
	midEnqueue.do(`"CE" 00 0000000000000000 s"x"`, `"k"`)
	for _, c := range []client{silent, midPacket, midEnqueue} {
		c.want(`"e" 00000004 s"a packet did not arrive within 2s (-request-timeout)"`)
		c.wantEnd()
	}
	working.do(`"K"`, `"k"`)
	idle.do(`"CC" 00`, `"cc" 00000000`)
}

func TestClientThatDoesNotReadGivesItsRecordBack(t *testing.T) {
	a := start(t, setup{limits: func(l *mailbox.Limits) { l.RequestTimeout = 3 * time.Second }})
	_, err := a.session().Put(t.Context(), routing.Put{Mailbox: mailbox.Default, Messages: []*mailbox.Message{{Body: make([]byte, 16<<20)}}})
	check(t, err)
	c := a.dial()
	check(t, c.SetReadBuffer(4096))
	c.do(handshake+dequeueNow, `"a" 01 "b" 01 "cd" 01`)
	a.wantDeliveries(0)
}

func TestMailboxesOfOtherProtocols(t *testing.T) {
	a := start(t, setup{})
	for name, settings := range map[string]mailbox.Settings{
		"очередь": {}, "big": {MaxMessages: new(int64(math.MaxInt64))}, "once": {Dedup: true},
	} {
		_, err := a.session().Declare(t.Context(), name, settings)
		check(t, err)
	}
	c := a.connect()
	c.do(`"CL"`, `"cl" 00000003  00 00000000 00000000
		03 "big" 00000000 00000001 s"max-queue-size" s"2147483647"  04 "once" 00000000 00000000`)
	const enqueue = `"CE" 04 "once" 0000000000000000 s"x" "K" `
	c.do(enqueue+enqueue, `"kk" "kcp" 00000000 s"duplicate body: the mailbox holds this body already, and dedup is on"`)
}

func TestRefusal(t *testing.T) {
	if got, want := taskflux.Refusal("busy"), wire(t, `"a" 00 00000004 "busy"`); !bytes.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func BenchmarkEnqueueAndDequeue(b *testing.B) {
	c := start(b, setup{}).connect()
	request, reply := wire(b, enqueueJob+dequeueNow+` "K"`), wire(b, `"kk" `+theJob+` "k"`)
	b.ReportAllocs()
	for b.Loop() {
		c.write(request)
		c.read(reply)
	}
}

// Together they hold more than the agent's room for large replies.
func TestClientsThatHoldLargeRecordsLeaveRoomForOthers(t *testing.T) {
	a := start(t, setup{})
	body := make([]byte, 16<<20)
	for range 5 {
		_, err := a.session().Put(t.Context(), routing.Put{Mailbox: mailbox.Default, Messages: []*mailbox.Message{{Body: body}}})
		check(t, err)
		c := a.connect()
		c.do(dequeueNow, `"cd" 01 0000000000000000 01000000`)
		c.read(body)
	}
}

func TestALargeRecordKeepsItsRoomUntilItIsWritten(t *testing.T) {
	a := start(t, setup{})
	body := make([]byte, 13<<20) // more than sockets hold
	_, err := a.session().Put(t.Context(), routing.Put{Mailbox: mailbox.Default, Messages: []*mailbox.Message{{Body: body}}})
	check(t, err)
	peek := func(ctx context.Context) error {
		_, err := a.session().Peek(ctx, mailbox.Default, mailbox.ID{}, 1) // which keeps its room
		return err
	}
	for range 3 { // leaves room for one
		check(t, peek(t.Context()))
	}
	stuck := a.connect()
	stuck.do(dequeueNow, `"cd" 01 0000000000000000 00d00000`)
	brief, stop := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer stop()
	if peek(brief) == nil {
		t.Fatal("the room was given back before the record was written")
	}
	stuck.read(body)
	check(t, peek(t.Context()))
}
