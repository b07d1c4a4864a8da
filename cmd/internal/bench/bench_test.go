package bench

import (
	"context"
	"errors"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestMain(m *testing.M) { agenttest.Main(m) }

func targetOf(a *agenttest.Agent) Target {
	return Target{Endpoint: agentapi.Endpoint{URL: a.URL(), Host: "127.0.0.1"}, NativePort: a.NativePort, LinePort: a.LinePort, TaskFluxPort: a.TaskFluxPort}
}

// connect declares a mailbox with the protocol's name.
func connect(t *testing.T, a *agenttest.Agent, p Protocol, settings string) Conn {
	a.Want(http.StatusOK, http.MethodPost, "/mailbox/"+p.Name, settings)
	conn, err := p.Connect(t.Context(), targetOf(a), p.Name, 1)
	if err != nil {
		t.Fatalf("%s: %v", p.Name, err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func TestDriversReachTheMailbox(t *testing.T) {
	t.Parallel()
	a, ctx := agenttest.Start(t), t.Context()
	for _, p := range Protocols {
		conn := connect(t, a, p, `{"max_messages": 2}`)
		a.Want(http.StatusOK, http.MethodPut, "/mailbox/"+p.Name, "body=%00%ff%0a")
		if err := conn.Put(ctx, []byte(" two words ")); err != nil || a.Stats(p.Name) != (agenttest.Stats{Ready: 2}) {
			t.Fatalf("%s: put: %v, %+v", p.Name, err, a.Stats(p.Name))
		}
		if connect(t, a, p, "").Put(ctx, []byte("one too many")) == nil {
			t.Errorf("%s: a put that was refused counts as confirmed", p.Name)
		}
		for i, want := range []string{"\x00\xff\n", " two words "} {
			m, err := conn.Take(ctx, agenttest.Patience)
			if m == nil {
				t.Fatalf("%s: took nothing: %v", p.Name, err)
			}
			if held := len(a.Messages(p.Name)); string(m.Body) != want || held != 2-i {
				t.Fatalf("%s: took %q, want %q; the mailbox holds %d", p.Name, m.Body, want, held)
			}
			if err := conn.Ack(ctx, m); err != nil || len(a.Messages(p.Name)) != 1-i {
				t.Fatalf("%s: ack: %v, %+v", p.Name, err, a.Stats(p.Name))
			}
		}
		if m, err := conn.Take(ctx, 0); m != nil || err != nil {
			t.Errorf("%s: an empty mailbox gave %v, %v", p.Name, m, err)
		}
	}
}

func TestDeadAgentConfirmsNothing(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t)
	conns := map[string]Conn{}
	for _, p := range Protocols {
		conns[p.Name] = connect(t, a, p, "")
	}
	a.Kill()
	for name, conn := range conns {
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		if conn.Put(ctx, []byte("body")) == nil {
			t.Errorf("%s: the put was confirmed", name)
		}
		cancel()
	}
}

func TestRunNoticesAnotherAgentsPort(t *testing.T) {
	t.Parallel()
	target := targetOf(agenttest.Start(t))
	target.LinePort = agenttest.Start(t).LinePort
	line := Protocol{"line", true, connectLine}
	if _, err := Run(t.Context(), line, target, Load{Clients: 1, InFlight: 1}); err == nil || !strings.Contains(err.Error(), "another agent") {
		t.Errorf("got %v", err)
	}
	target.LinePort = agenttest.FreePort(t)
	if _, err := Run(t.Context(), line, target, Load{Clients: 1, InFlight: 1}); !errors.Is(err, ErrOff) {
		t.Errorf("got %v", err)
	}
}

func TestQuantiles(t *testing.T) {
	var h histogram
	h.add(0)
	h.add(math.MaxInt64)
	for ms := range time.Duration(998) {
		h.add((ms + 2) * time.Millisecond)
	}
	if got := h.latency(); h.count() != 1000 || math.Abs(got.P50.Seconds()/0.5-1) > 0.01 || math.Abs(got.P99.Seconds()/0.99-1) > 0.01 {
		t.Errorf("got %+v of %d", got, h.count())
	}
}
