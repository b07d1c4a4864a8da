package main_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/yamux"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func nativeDial(t *testing.T, a *agenttest.Agent, options client.Options) *client.Client {
	t.Helper()
	c, err := client.Dial(t.Context(), agenttest.Address(a.NativePort), options)
	noError(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestNativeClientLosesNothingWhenTheAgentIsKilled(t *testing.T) {
	a := agenttest.Start(t)
	c := nativeDial(t, a, client.Options{})
	noError(t, c.Declare(t.Context(), "jobs", client.Settings{}))

	var mu sync.Mutex
	confirmed, handled := map[string]string{}, map[string]string{} // IDs by body
	consuming, stopConsuming := context.WithCancel(t.Context())
	var consumer, producers sync.WaitGroup
	defer consumer.Wait()
	defer stopConsuming()
	consumer.Go(func() {
		err := c.Consume(consuming, "jobs", 64, func(_ context.Context, d *client.Delivery) error {
			mu.Lock()
			defer mu.Unlock()
			if id, seen := handled[string(d.Body)]; seen && id != d.ID {
				t.Errorf("%s was put twice", d.Body)
			}
			handled[string(d.Body)] = d.ID
			return nil
		})
		if !errors.Is(err, context.Canceled) {
			t.Errorf("Consume: %v", err)
		}
	})
	var puts atomic.Int64
	var enough atomic.Bool
	for p := range 32 {
		producers.Go(func() {
			for i := 0; !enough.Load(); i++ {
				body := fmt.Sprintf("%d-%d", p, i)
				id, err := c.Put(t.Context(), "jobs", client.Message{Body: []byte(body)})
				if errors.Is(err, client.ErrUnknownOutcome) {
					continue
				} else if err != nil {
					t.Errorf("Put: %v", err)
					return
				}
				mu.Lock()
				confirmed[body] = id
				mu.Unlock()
				puts.Add(1)
			}
		})
	}

	for _, end := range []func(){a.Kill, a.Stop, a.Kill, nil} {
		target := puts.Load() + 500
		agenttest.Eventually(t, "more puts are confirmed", func() bool { return puts.Load() >= target })
		if end != nil {
			end()
			a.Start()
		}
	}
	enough.Store(true)
	producers.Wait()
	agenttest.Eventually(t, "all is acked", func() bool { s := a.Stats("jobs"); return s.Ready+s.Leased+s.Delayed == 0 })
	mu.Lock()
	defer mu.Unlock()
	for body, id := range confirmed {
		if handled[body] != id {
			t.Errorf("%s was confirmed as %s, and handled as %q", body, id, handled[body])
		}
	}
}

func TestNativeClientKnowsWhatItDoesNotKnow(t *testing.T) {
	a := agenttest.Start(t)
	c := nativeDial(t, a, client.Options{})
	noError(t, c.Declare(t.Context(), "jobs", client.Settings{}))
	noError(t, c.DeclareEphemeral(t.Context(), "events"))
	noError(t, c.Subscribe(t.Context(), "events", "#"))
	briefly := func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		_, err := c.Put(ctx, "jobs", client.Message{})
		return err
	}

	a.Signal(syscall.SIGSTOP)
	agenttest.Eventually(t, "a put to a frozen agent has an unknown outcome", func() bool {
		err := briefly()
		return errors.Is(err, client.ErrUnknownOutcome) && errors.Is(err, context.DeadlineExceeded)
	})
	a.Kill()
	agenttest.Eventually(t, "a put without an agent is known to have failed", func() bool {
		err := briefly()
		return !errors.Is(err, client.ErrUnknownOutcome) && errors.Is(err, context.DeadlineExceeded) && strings.Contains(err.Error(), "cannot reach")
	})

	published := make(chan error)
	go func() { published <- c.Publish(t.Context(), "back", client.Message{}) }()
	a.Start()
	noError(t, <-published)
	if d, err := c.Take(t.Context(), "events", 0); err != nil || d.Topic != "back" {
		t.Fatalf("the subscription was not restored: got %+v, %v", d, err)
	}
}

func TestNativeClientWithUsersAndTLS(t *testing.T) {
	_, cert, key := testCertificate(t)
	users := func(password string) []byte {
		return fmt.Appendf(nil, "[users.app]\npassword = %q\nput = [\"jobs\"]\n", password)
	}
	config := tempFile(t, "lyra.toml", string(users("secret")))
	a := agenttest.Start(t, "-config", config, "-tls-cert", cert, "-tls-key", key)
	for want, options := range map[string]client.Options{
		"needs a user name":           {CAFile: cert},
		"wrong user name or password": {CAFile: cert, User: "app", Password: "guess"},
		"certificate":                 {TLS: &tls.Config{}, User: "app", Password: "secret"},
		"neither use TLS":             {User: "app", Password: "secret"},
	} {
		if _, err := client.Dial(t.Context(), agenttest.Address(a.NativePort), options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}

	c := nativeDial(t, a, client.Options{CAFile: cert, User: "app", Password: "secret"})
	noError(t, c.Declare(t.Context(), "jobs", client.Settings{}))
	_, err := c.Put(t.Context(), "jobs", client.Message{Body: make([]byte, 1<<20)})
	noError(t, err)
	if _, err := c.Take(t.Context(), "jobs", 0); !errors.Is(err, client.ErrDenied) {
		t.Errorf("a take without the right: %v", err)
	}

	// A login that has stopped working fails the calls, instead of holding them.
	a.Stop()
	noError(t, os.WriteFile(config, users("changed"), 0o600))
	a.Start()
	if err := c.Declare(t.Context(), "jobs", client.Settings{}); !errors.Is(err, client.ErrDenied) {
		t.Errorf("with an old password: %v", err)
	}
}

func TestNativeClientOverTheConnectionLimitIsTold(t *testing.T) {
	a := agenttest.Start(t, "-max-connections", "1")
	nativeDial(t, a, client.Options{})
	if _, err := client.Dial(t.Context(), agenttest.Address(a.NativePort), client.Options{}); err == nil || !strings.Contains(err.Error(), "-max-connections") {
		t.Fatalf("got %v", err)
	}
}

func TestALongPollCanBeCalledOffWhileItWaitsForALeader(t *testing.T) {
	agents := agenttest.Cluster(t, "holder", "other")
	holder, other := agents[0], agents[1]
	holder.Want(200, "PUT", "/replicas", `{"agents":["holder"]}`)
	other.Want(200, "POST", "/mailbox/jobs", `{"replicated":true}`)
	other.Want(200, "PUT", "/mailbox/jobs?encoding=raw", "job")
	holder.Freeze()
	mux, err := yamux.Client(agenttest.Dial(t, other.NativePort), nil)
	noError(t, err)
	defer func() { _ = mux.Close() }()
	stream, err := mux.OpenStream()
	noError(t, err)
	const longPoll, pollResult = 8, 7
	request, _ := msgpack.Marshal(map[string]string{"Name": "jobs", "Duration": "1h"})
	_, err = stream.Write(append([]byte{longPoll}, request...))
	noError(t, errors.Join(err, stream.Close()))
	if reply, err := io.ReadAll(stream); err != nil || len(reply) == 0 || reply[0] != pollResult {
		t.Fatalf("got %q, %v", reply, err)
	}
	holder.Signal(syscall.SIGCONT)
	other.Want(200, "GET", "/mailbox/jobs?wait=30s", "") // while the first connection is still open
}
