package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/bench"
)

// benchmark is what the flags of bench ask for.
type benchmark struct {
	*app
	protocols []bench.Protocol
	target    bench.Target
	load      bench.Load
}

func (a *app) bench() *cobra.Command {
	cmd := &cobra.Command{
		Use: "bench", Short: "Measure the durable cycle through each protocol",
		Long: `Measure put, take and ack through each protocol in turn, on a mailbox named
bench.* that is removed afterwards. Each put and ack waits for the agent's sync.
A protocol whose port is off is skipped. So is SQS, if the password is not the
secret with which the user signs.`,
		Example: "  lyra bench --protocol line,native --clients 4 --in-flight 256",
		Args:    arguments(0, 0), ValidArgsFunction: cobra.NoFileCompletions,
	}
	b := &benchmark{
		app:    a,
		target: bench.Target{NativePort: 8475, LinePort: 25000, TaskFluxPort: 2622},
		load:   bench.Load{Clients: 16, InFlight: 1, BodyBytes: 256, Duration: 3 * time.Second},
	}
	f := cmd.Flags()
	f.Var(flagValue{kind: "names", set: b.addProtocols}, "protocol", "any of "+strings.Join(protocolNames(), ",")+" (default all)")
	f.VarP(numberFlag(&b.load.Clients, 1, maxConcurrency), "clients", "c", "connections")
	f.Var(numberFlag(&b.load.InFlight, 1, maxConcurrency), "in-flight", "puts in flight for each client, on line and native")
	f.Var(parsedFlag(&b.load.BodyBytes, "size", parseBodySize), "size", "size of a body")
	f.VarP(durationFlag(&b.load.Duration, time.Millisecond), "duration", "d", "time for each protocol")
	f.Var(numberFlag(&b.target.NativePort, 0, math.MaxUint16), "native-port", "the agent's -port")
	f.Var(numberFlag(&b.target.LinePort, 0, math.MaxUint16), "line-port", "the agent's -line-port")
	f.Var(numberFlag(&b.target.TaskFluxPort, 0, math.MaxUint16), "taskflux-port", "the agent's -taskflux-port")
	f.Var(parsedFlag(&b.target.TaskFluxDotNet, "dialect", parseDialect), "taskflux-dialect", "the agent's -taskflux-dialect (default source)")
	_ = cmd.RegisterFlagCompletionFunc("protocol", cobra.FixedCompletions(protocolNames(), cobra.ShellCompDirectiveNoFileComp))
	return a.online(cmd, func(ctx context.Context, _ []string) error { return b.run(interruptible(ctx)) })
}

func protocolNames() (names []string) {
	for _, p := range bench.Protocols {
		names = append(names, p.Name)
	}
	return names
}

func (b *benchmark) addProtocols(list string) error {
	for name := range strings.SplitSeq(list, ",") {
		i := slices.Index(protocolNames(), strings.ToLower(strings.TrimSpace(name)))
		if i < 0 {
			return fmt.Errorf("want any of %s", strings.Join(protocolNames(), ", "))
		}
		b.protocols = append(b.protocols, bench.Protocols[i])
	}
	return nil
}

func parseBodySize(text string) (int, error) {
	n, err := parseSize(text)
	if n > maxBodyBytes {
		return 0, fmt.Errorf("no agent accepts over %d bytes", maxBodyBytes)
	}
	return n, err
}

func parseDialect(name string) (dotNet bool, _ error) {
	if name != "source" && name != "dotnet" {
		return false, errors.New("want source or dotnet")
	}
	return name == "dotnet", nil
}

// benchRow is one protocol's outcome: figures, or else a reason.
type benchRow struct {
	Protocol string `json:"protocol"`
	Skipped  string `json:"skipped,omitempty"`
	Error    string `json:"error,omitempty"`
	*benchFigures
}

type benchFigures struct {
	Clients   int     `json:"clients"`
	InFlight  int     `json:"in_flight"`
	BodyBytes int     `json:"body_bytes"`
	Cycles    int64   `json:"cycles"`
	Seconds   float64 `json:"seconds"`
	Rate      float64 `json:"cycles_per_second"`
	P50       float64 `json:"p50_ms"`
	P99       float64 `json:"p99_ms"`
	PutP50    float64 `json:"put_p50_ms"`
	PutP99    float64 `json:"put_p99_ms"`
}

func (b *benchmark) run(ctx context.Context) error {
	if b.target.Endpoint = b.endpoint; b.protocols == nil {
		b.protocols = bench.Protocols
	}
	// A wrong URL or login is one error, and not one for each protocol.
	if _, err := b.client.Do(ctx, agentapi.Request{Method: http.MethodGet, Path: "/agents"}); err != nil {
		return orInterrupted(ctx, err)
	}
	if !b.json {
		fmt.Printf(benchColumns+"\n", "PROTOCOL", "CLIENTS", "IN FLIGHT", "CYCLES/S", "P50", "P99", "PUT P50", "PUT P99")
	}
	var rows []benchRow
	for _, p := range b.protocols {
		row := b.measure(ctx, p)
		if rows = append(rows, row); !b.json {
			if err := printLine(row.line()); err != nil {
				return err
			}
		}
		if ctx.Err() != nil {
			break
		}
	}
	if b.json {
		if err := printJSON(rows); err != nil {
			return err
		}
	}
	return orInterrupted(ctx, benchError(rows))
}

func (b *benchmark) measure(ctx context.Context, p bench.Protocol) benchRow {
	r, err := bench.Run(ctx, p, b.target, b.load)
	if errors.Is(err, context.Canceled) {
		err = errInterrupted
	}
	switch {
	case errors.Is(err, bench.ErrOff):
		return benchRow{Protocol: p.Name, Skipped: fmt.Sprintf("%v; see --%s-port", err, p.Name)}
	case errors.Is(err, bench.ErrNoSQS):
		return benchRow{Protocol: p.Name, Skipped: err.Error()}
	case err != nil:
		return benchRow{Protocol: p.Name, Error: err.Error()}
	}
	ms := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
	return benchRow{Protocol: p.Name, benchFigures: &benchFigures{
		Clients: b.load.Clients, InFlight: r.InFlight, BodyBytes: b.load.BodyBytes,
		Cycles: r.Cycles, Seconds: r.Elapsed.Seconds(), Rate: r.Rate(),
		P50: ms(r.Cycle.P50), P99: ms(r.Cycle.P99), PutP50: ms(r.Put.P50), PutP99: ms(r.Put.P99),
	}}
}

// benchColumns is the format of a row. It has fixed widths, so that each row can be shown when it is known.
const benchColumns = "%-8v  %7v  %9v  %9v  %9v  %9v  %9v  %9v"

func (r benchRow) line() string {
	switch {
	case r.Skipped != "":
		return fmt.Sprintf("%-8s  skipped: %s", r.Protocol, r.Skipped)
	case r.Error != "":
		return fmt.Sprintf("%-8s  failed: %s", r.Protocol, r.Error)
	}
	ms := func(n float64) string { return fmt.Sprintf("%.2fms", n) }
	return fmt.Sprintf(benchColumns, r.Protocol, r.Clients, r.InFlight, int64(math.Round(r.Rate)), ms(r.P50), ms(r.P99), ms(r.PutP50), ms(r.PutP99))
}

func benchError(rows []benchRow) error {
	var failed []string
	for _, row := range rows {
		if row.Error != "" {
			failed = append(failed, row.Protocol)
		}
	}
	if len(failed) > 0 {
		return fmt.Errorf("the cycle failed on %s", strings.Join(failed, ", "))
	}
	if !slices.ContainsFunc(rows, func(row benchRow) bool { return row.benchFigures != nil }) {
		return errors.New("nothing was measured")
	}
	return nil
}
