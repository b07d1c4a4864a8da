// Package nativetest serves the native protocol within a test's own process, on
// a loopback port and a real store.
package nativetest

import (
	"context"
	"errors"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/binproto/native"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
)

// Patience is how long a test waits for something that should happen at once.
const Patience = 30 * time.Second

// Agent is a router with a native port.
type Agent struct {
	Address string
	Router  *routing.Router
	// StopServing ends the connections as a stopping agent does, and waits for that.
	StopServing func()

	store *store.Store
	conns sync.Map // of net.Conn
}

// Open starts an agent with its data in dir.
func Open(dir string, config routing.Config) (*Agent, error) { return open(dir, config, native.Source) }

func open(dir string, config routing.Config, dialect native.Dialect) (a *Agent, err error) {
	a = new(Agent)
	if a.store, err = store.Open(store.Options{Dir: dir}); err != nil {
		return nil, err
	}
	config.Store = a.store
	if a.Router, err = routing.Start(config); err != nil {
		return nil, errors.Join(err, a.store.Close())
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		a.Router.Close()
		return nil, errors.Join(err, a.store.Close())
	}
	a.Address = listener.Addr().String()
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	a.StopServing = func() {
		cancel()
		_ = listener.Close()
		serving.Wait()
	}
	server := native.NewServer(a.Router, config.Log)
	server.Dialect = dialect
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			a.conns.Store(conn, true)
			serving.Go(func() {
				server.ServeConn(ctx, conn)
				_ = conn.Close()
				a.conns.Delete(conn)
			})
		}
	})
	return a, nil
}

// Close stops the agent.
func (a *Agent) Close() error {
	a.StopServing()
	a.Router.Close()
	return a.store.Close()
}

// Start is Open for the length of a test.
func Start(t testing.TB, config routing.Config) *Agent {
	t.Helper()
	return StartDialect(t, config, native.Source)
}

// StartDialect is Start with a choice of dialect.
func StartDialect(t testing.TB, config routing.Config, dialect native.Dialect) *Agent {
	t.Helper()
	a, err := open(t.TempDir(), config, dialect)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := a.Close(); err != nil {
			t.Error(err)
		}
	})
	return a
}

// Cut breaks every connection, as a network would.
func (a *Agent) Cut() {
	for key := range a.conns.Range {
		if conn, ok := key.(net.Conn); ok {
			_ = conn.Close()
		}
	}
}

// Connections counts those that are not yet cleaned up.
func (a *Agent) Connections() (n int) {
	for range a.conns.Range {
		n++
	}
	return n
}

// Stats returns a mailbox's figures, which are zero if it is not there.
func (a *Agent) Stats(name string) actors.Stats {
	for _, stats := range a.Router.Figures().Mailboxes {
		if stats.Name == name {
			return stats
		}
	}
	return actors.Stats{}
}

// Until waits for a condition.
func Until(t testing.TB, what string, holds func() bool) {
	t.Helper()
	giveUp := time.After(Patience)
	for !holds() {
		select {
		case <-giveUp:
			t.Fatalf("it never came about that %s", what)
		case <-time.After(2 * time.Millisecond):
		}
	}
}
