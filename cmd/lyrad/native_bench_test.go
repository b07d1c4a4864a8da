package main_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

const nativeBenchBody = 256

// BenchmarkNativePutBesideLine puts b.N confirmed messages through the Go client
// with 256 in flight, and as many pipelined on the line port. Each has an agent
// of its own, so that neither pays for the other's compactions.
func BenchmarkNativePutBesideLine(b *testing.B) {
	line, native := nativeBenchLine(b), nativeBenchClient(b)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N)/line.Seconds(), "line-puts/s")
	b.ReportMetric(float64(b.N)/native.Seconds(), "client-puts/s")
	b.ReportMetric(line.Seconds()/native.Seconds(), "client/line")
}

func nativeBenchAgent(b *testing.B) (*agenttest.Agent, *client.Client) {
	agent := agenttest.Start(b)
	c, err := client.Dial(b.Context(), agenttest.Address(agent.NativePort), client.Options{})
	if err != nil {
		b.Fatal(err)
	}
	if err := c.Declare(b.Context(), "bench", client.Settings{}); err != nil {
		b.Fatal(err)
	}
	return agent, c
}

func nativeBenchClient(b *testing.B) time.Duration {
	agent, c := nativeBenchAgent(b)
	defer agent.Kill()
	defer func() { _ = c.Close() }()
	m := client.Message{Body: []byte(strings.Repeat("x", nativeBenchBody))}
	var started atomic.Int64
	var producers errgroup.Group
	start := time.Now()
	for range 256 {
		producers.Go(func() (err error) {
			ctx, cancel := context.WithCancel(b.Context())
			defer cancel()
			for err == nil && started.Add(1) <= int64(b.N) {
				_, err = c.Put(ctx, "bench", m)
			}
			return err
		})
	}
	if err := producers.Wait(); err != nil {
		b.Fatal(err)
	}
	return time.Since(start)
}

func nativeBenchLine(b *testing.B) time.Duration {
	agent, c := nativeBenchAgent(b)
	defer agent.Kill()
	if err := c.Subscribe(b.Context(), "bench", "event"); err != nil {
		b.Fatal(err)
	}
	_ = c.Close()
	conn, err := net.Dial("tcp", agenttest.Address(agent.LinePort))
	if err != nil {
		b.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	body := strings.Repeat("x", nativeBenchBody)
	start := time.Now()
	go func() { // the reader notices a failure
		out := bufio.NewWriterSize(conn, 64<<10)
		for i := range b.N {
			_, _ = fmt.Fprintf(out, "%d publish --confirm event %s\n", i, body)
		}
		_ = out.Flush()
	}()
	in := bufio.NewReader(conn)
	for range b.N {
		if reply, err := in.ReadString('\n'); err != nil || !strings.HasSuffix(reply, " ok \n") {
			b.Fatalf("got %q, %v", reply, err)
		}
	}
	return time.Since(start)
}
