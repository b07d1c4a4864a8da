package cluster

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// startAlone starts an agent that remembers two dead ones, "new" and "old", at its own peer port.
// A process can start only one, since that sets gRPC's global logger.
func startAlone(t *testing.T) *Cluster {
	probe := must(net.Listen("tcp", "127.0.0.1:0"))
	peer := netip.MustParseAddrPort(probe.Addr().String())
	disk, quiet := must(store.Open(store.Options{Dir: t.TempDir()})), slog.New(slog.DiscardHandler)
	b := disk.NewBatch()
	b.SetRow(store.Peers, "new", fmt.Appendf(nil, `{"identity":"new","name":"new","peer":"%s","level":%d}`, peer, wire.CurrentLevel))
	b.SetRow(store.Peers, "old", fmt.Appendf(nil, `{"identity":"old","name":"old","peer":"%s"}`, peer))
	if err := disk.Sync(b); err != nil {
		t.Fatal(err)
	}
	registry := must(actors.Start(disk, mailbox.DefaultLimits(), quiet))
	_ = probe.Close()
	c := must(Start(Config{
		Key: []byte("a secret for the tests"), Gossip: netip.MustParseAddrPort("127.0.0.1:0"), Peer: peer,
		Store: disk, Registry: registry, Shared: must(shared.Load(disk)), Catalog: NewCatalog(), Log: quiet,
	}))
	t.Cleanup(func() {
		c.Close()
		registry.Close()
		if err := disk.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

func TestDirectStreams(t *testing.T) {
	c := startAlone(t)
	for _, a := range c.Agents() {
		if a.State != Dead || a.CanReplicate != (a.Name == "new") {
			t.Errorf("it lists %+v", a)
		}
	}
	for identity, want := range map[string]string{"old": "cannot replicate", "nobody": "no agent"} {
		if _, err := c.Dial(t.Context(), identity); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("a dial to %s: %v, want %q", identity, err, want)
		}
	}
	dial := func() net.Conn {
		conn := must(c.Dial(t.Context(), "new"))
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		return conn
	}
	if got, err := io.ReadAll(dial()); len(got) > 0 || err != nil {
		t.Errorf("without a handler, a stream gave %q, %v", got, err)
	}

	c.HandleStreams(func(conn net.Conn) {
		_, _ = io.Copy(conn, conn)
		_ = conn.Close()
	})
	conn := dial()
	if !testing.Short() {
		time.Sleep(5500 * time.Millisecond) // past the handshake's deadline
	}
	must(conn.Write([]byte("hello")))
	echo := make([]byte, 5)
	if _, err := io.ReadFull(conn, echo); err != nil || string(echo) != "hello" {
		t.Errorf("the stream gave %q, %v", echo, err)
	}
}
