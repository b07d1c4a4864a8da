package native_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func impatient(l *mailbox.Limits) { l.RequestTimeout = 3 * time.Second }

func wantDropped(t *testing.T, conn net.Conn) []byte {
	t.Helper()
	got, err := io.ReadAll(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection is still open")
	}
	return got
}

// yamuxHeader has the flag SYN.
func yamuxHeader(typ byte, stream, length uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{0, typ, 0, 1}, stream), length)
}

func TestAnHTTPRequestGetsNowhere(t *testing.T) {
	a, _ := startWithJobs(t)
	abandon := frame(5, 0, jobs)
	conn := dialTCP(t, a)
	_, _ = conn.Write(append(append([]byte("POST / HTTP/1.1\r\nHost: x\r\n\r\n"), yamuxHeader(0, 1, uint32(len(abandon)))...), abandon...))
	if got := wantDropped(t, conn); len(got) > 0 || a.Stats("jobs").Name == "" {
		t.Fatalf("got %q, and the mailbox is %+v", got, a.Stats("jobs"))
	}
}

func TestATooLargeRequestIsRefusedAlone(t *testing.T) {
	a := startWith(t, func(l *mailbox.Limits) { l.MessageBytes, l.BatchMessages = 1000, 3 })
	p := dial(t, a)
	p.must(3, jobs)
	// Vega's client writes all of a request before it reads.
	for _, size := range []int{1001, 2 << 20} {
		wantError(t, p.do(9, object{"Name": "jobs", "Message": object{"body": make([]byte, size)}}), "-max-message-bytes")
	}
	s := p.open()
	s.send(37, 1, object{"Name": "jobs", "Messages": []object{{"body": make([]byte, 1001)}}})
	wantError(t, s.reply(), "-max-message-bytes")
	s.send(37, 2, object{"Name": "jobs", "Messages": []object{{}, {}, {}, {}}})
	wantError(t, s.reply(), "-max-batch-messages")
	s.send(33, 3, object{"Name": make([]byte, 1<<20)})
	wantError(t, s.reply(), "too large")
	s.send(37, 4, object{"Name": "jobs", "Messages": []object{{"body": make([]byte, 1000)}}})
	if r := s.reply(); len(r.MessageIDs) != 1 {
		t.Fatalf("got %+v", r)
	}
	if taken := p.must(38, object{"Name": "jobs", "Max": 3}).Messages; len(taken) != 1 {
		t.Fatalf("took %d messages", len(taken))
	}
}

func TestNestingIsBounded(t *testing.T) {
	_, p := startWithJobs(t)
	deep := append(bytes.Repeat([]byte{0x91}, 1<<20), 0)
	for _, start := range [][]byte{{9}, binary.BigEndian.AppendUint32([]byte{37, 0, 0, 0, 1}, uint32(len(deep)))} {
		s := p.open()
		s.write(append(start, deep...))
		wantError(t, s.reply(), "nest more than")
	}
}

func TestStreamsAreBounded(t *testing.T) {
	a, _ := startWithJobs(t)
	p := dial(t, a)
	for range 1024 {
		p.open().send(8, 0, object{"Name": "jobs", "Duration": "1h"})
	}
	awaitWaiters(t, a, 1024)
	// The wait at the end is also the test that these do not spin as the session ends.
	wantError(t, p.do(13, nil), "at most 1024 streams")
	for range 1100 {
		_, _ = p.mux.OpenStream()
	}
	nativetest.Until(t, "it is dropped", func() bool { return a.Connections() == 1 })
}

// Vega's client leaves the stream of each stats request open.
func TestAnsweredStreamsDoNotCountAndTheOldestAreClosed(t *testing.T) {
	_, p := startWithJobs(t)
	before := runtime.NumGoroutine()
	var streams []*stream
	for call := range 3500 {
		s := p.open()
		s.send(13, 0, nil)
		if r := s.reply(); r.typ != 14 {
			t.Fatalf("call %d got %+v", call+1, r)
		}
		streams = append(streams, s)
	}
	streams[0].wantEnd()
	recent := streams[len(streams)-1000]
	if recent.send(3, 0, jobs); recent.reply().typ != 1 {
		t.Error("a recent stream cannot be used again")
	}
	nativetest.Until(t, "the closed streams are freed", func() bool {
		p.must(13, nil)
		return runtime.NumGoroutine() < before+1100
	})
}

func TestTakesAreBounded(t *testing.T) {
	_, p := startWithJobs(t)
	var all []byte
	for id := range uint32(4097) {
		all = append(all, frame(43, id, jobs)...)
	}
	s := p.open()
	s.write(all)
	r := s.reply()
	if wantError(t, r, "at most 4096 takes"); r.id != 4096 {
		t.Fatalf("request %d was refused", r.id)
	}
}

func TestAStartedRequestMustFinishButAnIdleStreamMayStay(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	p := dial(t, startWith(t, impatient))
	idle, old, own := p.open(), p.open(), p.open()
	idle.send(3, 0, jobs)
	idle.reply()
	old.write(frame(3, 0, jobs)[:4])
	own.write(frame(33, 1, jobs)[:12])
	for _, s := range []*stream{old, own} {
		wantError(t, s.reply(), "-request-timeout")
		s.wantEnd()
	}
	if idle.send(3, 0, jobs); idle.reply().typ != 1 {
		t.Fatal("the idle stream was not served")
	}
}

func TestAHalfSentFrameEndsItsConnection(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	conn := dialTCP(t, startWith(t, impatient))
	_, _ = conn.Write(append(yamuxHeader(0, 1, 100), 3))
	wantDropped(t, conn)
}

func TestALargeRequestThatArrivedWholeOutlastsItsConnection(t *testing.T) {
	a, _ := startWithJobs(t)
	other, err := a.Router.Open(t.Context(), routing.Login{})
	if err != nil {
		t.Fatal(err)
	}
	release, err := other.Reserve(t.Context(), 1<<30) // all the room, until the connection has ended
	if err != nil {
		t.Fatal(err)
	}
	conn := dialTCP(t, a)
	s := newPeer(t, conn).open()
	s.send(38, 1, object{"Name": "jobs", "Wait": "1h"})
	awaitWaiters(t, a, 1)
	s.send(37, 2, object{"Name": "jobs", "Messages": []object{{"body": make([]byte, 100_000)}}})
	_ = conn.(*net.TCPConn).CloseWrite()
	awaitWaiters(t, a, 0)
	release()
	nativetest.Until(t, "it is stored", func() bool { return a.Stats("jobs").Ready == 1 })
}

func TestAStrangerMustLogInInTime(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	config := withUsers(t)
	config.Limits = mailbox.DefaultLimits()
	impatient(&config.Limits)
	wantDropped(t, dialTCP(t, nativetest.Start(t, config)))
}

func TestAFloodEndsItsConnection(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a, p := startWithJobs(t)
	poll := frame(8, 0, object{"Name": "jobs", "Duration": "1h"})
	floods := map[string]func(i uint32) []byte{
		"pings that are never read": func(uint32) []byte { return bytes.Repeat(yamuxHeader(2, 0, 0), 20_000) },
		"bytes behind long polls": func(i uint32) []byte {
			return append(append(yamuxHeader(0, 2*i+1, 256<<10), poll...), make([]byte, 256<<10-len(poll))...)
		},
	}
	for name, flood := range floods {
		conn := dialTCP(t, a)
		var err error
		for i := uint32(0); err == nil && i < 1000; i++ {
			_, err = conn.Write(flood(i))
		}
		if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%s: the connection is still open: %v", name, err)
		}
	}
	awaitWaiters(t, a, 0)
	p.push(string(make([]byte, 4<<20))) // the budget is free again
}

func TestAClientThatDoesNotReadHoldsLittleAndLosesNothing(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := startWith(t, func(l *mailbox.Limits) { l.RequestTimeout = 3 * time.Second })
	p := dial(t, a)
	p.must(3, jobs)
	const n = 12
	var takes []byte
	for id := range uint32(n) {
		p.push(string(make([]byte, 1<<20)))
		takes = append(takes, frame(38, id, object{"Name": "jobs", "Lease": "1h"})...)
	}
	dial(t, a).open().write(takes)
	most := 0
	nativetest.Until(t, "it is dropped", func() bool {
		most = max(most, a.Stats("jobs").Leased)
		return most > 0 && a.Connections() == 1
	})
	if most > 4 {
		t.Errorf("%d messages were loaded at once", most)
	}
	for range n {
		if m := p.must(6, jobs).Message; m == nil || m.Deliveries != 1 {
			t.Fatal("a message that was never sent is missing, or was counted as delivered")
		}
	}
}

func TestALargeReplyKeepsItsRoomUntilItIsWritten(t *testing.T) {
	a, p := startWithJobs(t)
	p.push(string(make([]byte, 1<<20)))
	peek := func(ctx context.Context) error {
		session, err := a.Router.Open(t.Context(), routing.Login{})
		if err == nil {
			_, err = session.Peek(ctx, "jobs", mailbox.ID{}, 1) // which keeps its room
		}
		return err
	}
	for range 62 { // leaves room for one
		if err := peek(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	stuck := p.open()
	stuck.send(38, 1, jobs)
	if _, err := stuck.in.Peek(1); err != nil {
		t.Fatal(err)
	}
	brief, stop := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer stop()
	if peek(brief) == nil {
		t.Fatal("the room was given back before the reply was written")
	}
	stuck.reply()
	if err := peek(t.Context()); err != nil {
		t.Fatal(err)
	}
}
