package listen

import (
	"context"
	"io"
	"log/slog"
	"net"
	"runtime"
	"testing"
	"time"
)

func TestAFloodOnOnePortLeavesTheOthersTheirShare(t *testing.T) {
	b, err := NewBudget(200, 2, 1000)
	if err != nil {
		t.Fatal(err)
	}
	fill := func() (open int) {
		for b.take(open) {
			open++
		}
		return open
	}
	first, second := fill(), fill()
	if second == 0 || first+second != b.Connections() || b.Connections()+2*2*b.closing > 200 {
		t.Fatalf("the ports got %d and %d of %d", first, second, b.Connections())
	}
	for open := first - 1; open >= 0; open-- {
		b.release(open)
	}
	if again := fill(); again != first {
		t.Errorf("got %d after a release, and %d before", again, first)
	}
}

func TestWhichPeersCountAsStalled(t *testing.T) {
	for name, c := range map[string]struct {
		state     func(check uint64) socketState
		droppedAt uint64
	}{
		"idle":            {func(uint64) socketState { return socketState{} }, 0},
		"slow":            {func(n uint64) socketState { return socketState{blocked: true, transferred: n / stallChecks} }, 0},
		"stopped":         {func(uint64) socketState { return socketState{blocked: true} }, stallChecks + 1},
		"gone while idle": {func(uint64) socketState { return socketState{blocked: true, silence: maxSilence} }, 1},
	} {
		var s stall
		var droppedAt uint64
		for n := uint64(1); n < 100 && droppedAt == 0; n++ {
			if s.observe(c.state(n)) {
				droppedAt = n
			}
		}
		if droppedAt != c.droppedAt {
			t.Errorf("%s: dropped at check %d, want %d", name, droppedAt, c.droppedAt)
		}
	}
}

func TestAPeerThatStopsReadingIsDroppedAndStillGetsWhatWasWritten(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux reports a closed window")
	}
	budget, _ := NewBudget(100, 1, 1)
	p, err := Open(Options{Bind: "127.0.0.1", MaxConnections: 1, Budget: budget, Log: slog.New(slog.DiscardHandler)}, "port", 0)
	if err != nil {
		t.Fatal(err)
	}
	p.checkEvery = 20 * time.Millisecond
	written := make(chan int, 1)
	go p.Serve(t.Context(), func(_ context.Context, conn net.Conn) {
		n, _ := conn.Write(make([]byte, 64<<20))
		_, _ = conn.Read(make([]byte, 1)) // which must fail too
		_ = conn.Close()
		for range 100 { // as a front end's timer might, while the socket is kept
			_ = conn.SetDeadline(time.Now())
			runtime.Gosched()
		}
		written <- n
	})
	client, err := net.Dial("tcp", p.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = client.Close() }()
	select {
	case want := <-written:
		_, _ = client.Write([]byte("a late ack, which a closed socket would answer with a reset"))
		if got, err := io.Copy(io.Discard, client); err != nil || got != int64(want) || p.Connections() != 0 {
			t.Errorf("read %d of %d bytes, %v; %d connections are left", got, want, err, p.Connections())
		}
	case <-time.After(time.Minute):
		t.Fatal("the peer was not dropped")
	}
}
