package worker

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
	"github.com/lyra-mq/lyra/mailbox"
)

func TestMain(m *testing.M) { agenttest.Main(m) }

// setUp returns a worker for a mailbox with one message. It reaches the agent
// through a proxy that drops a response if observe fails. The proxy turns
// leases of a second into an hour, so that a slow machine loses none.
func setUp(t *testing.T, observe func(*http.Response) error) (*agenttest.Agent, *Worker) {
	t.Parallel()
	a := agenttest.Start(t)
	a.Want(http.StatusOK, http.MethodPost, "/mailbox/jobs", "")
	a.Want(http.StatusOK, http.MethodPut, "/mailbox/jobs", "body=job")
	server := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			u := r.Out.URL
			u.Scheme, u.Host, u.RawQuery = "http", agenttest.Address(a.HTTPPort), strings.Replace(u.RawQuery, "lease=1s", "lease=1h", 1)
		},
		ModifyResponse: observe,
		ErrorHandler:   func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) },
	})
	t.Cleanup(server.Close)
	client := agentapi.New(agentapi.Endpoint{URL: server.URL})
	return a, &Worker{Client: client, Mailbox: "jobs", Warn: func(text string) { t.Error(text) }}
}

func wantAcked(t *testing.T, a *agenttest.Agent, w *Worker) {
	t.Helper()
	if took, err := w.One(t.Context(), 0); !took || err != nil || len(a.Messages("jobs")) > 0 {
		t.Fatalf("got %v, %v, and the mailbox holds %+v", took, err, a.Messages("jobs"))
	}
}

func TestLeaseIsExtendedThroughACrash(t *testing.T) {
	var extensions atomic.Int64
	a, w := setUp(t, func(resp *http.Response) error {
		if resp.Request.Method == http.MethodPatch && resp.StatusCode == http.StatusOK {
			extensions.Add(1)
		}
		return nil
	})
	awaitExtensions := func() {
		want := extensions.Load() + 2
		agenttest.Eventually(t, "the lease is extended twice", func() bool { return extensions.Load() >= want })
	}
	w.Lease, w.Handle = time.Second, func(*mailbox.Delivery) error {
		awaitExtensions()
		a.Kill()
		a.Start()
		awaitExtensions()
		return nil
	}
	wantAcked(t, a, w)
}

func TestAckWhoseAnswerIsLost(t *testing.T) {
	var acks atomic.Int64
	a, w := setUp(t, func(resp *http.Response) error {
		if resp.Request.Method == http.MethodDelete && acks.Add(1) == 1 {
			return errors.New("lost")
		}
		return nil
	})
	w.Handle = func(*mailbox.Delivery) error { return nil }
	if wantAcked(t, a, w); acks.Load() != 2 {
		t.Fatalf("there were %d acks, want 2", acks.Load())
	}
}

func TestLateAckLeavesTheNextConsumerAlone(t *testing.T) {
	a, w := setUp(t, nil)
	w.Handle = func(d *mailbox.Delivery) error {
		a.Want(http.StatusOK, http.MethodPut, "/message/"+d.ID.String(), "")
		a.Want(http.StatusOK, http.MethodGet, "/mailbox/jobs", "")
		return nil
	}
	if _, err := w.One(t.Context(), 0); !errors.Is(err, mailbox.ErrStale) || a.Stats("jobs").Leased != 1 {
		t.Fatalf("got %v and %+v", err, a.Stats("jobs"))
	}
}

// A crash forgets a lease that was just given, so the next one has the same delivery number.
func TestLateNackAfterACrashLeavesTheNextConsumerAlone(t *testing.T) {
	a, w := setUp(t, nil)
	w.Handle = func(d *mailbox.Delivery) error {
		a.Kill()
		a.Start()
		if a.Stats("jobs").Leased == 1 { // On a slow machine, the lease reached the disk first.
			a.Want(http.StatusOK, http.MethodPut, "/message/"+d.ID.String(), "")
		}
		a.Want(http.StatusOK, http.MethodGet, "/mailbox/jobs", "")
		return &Retry{Cause: errors.New("failed")}
	}
	if _, err := w.One(t.Context(), 0); err == nil || strings.Contains(err.Error(), "nacked") || a.Stats("jobs").Leased != 1 {
		t.Fatalf("got %v and %+v", err, a.Stats("jobs"))
	}
}
