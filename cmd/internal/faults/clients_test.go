package faults

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
	"github.com/lyra-mq/lyra/cmd/internal/bench"
	"github.com/lyra-mq/lyra/mailbox"
)

// This file is the clients of the fault tests. They write what they do into a history.

// clientPause is the mean time between two puts of a producer, outside a burst.
const clientPause = 400 * time.Millisecond

const sqsProtocol = "sqs"

func sqsClient() bench.Protocol {
	return bench.Protocols[slices.IndexFunc(bench.Protocols, func(p bench.Protocol) bool { return p.Name == sqsProtocol })]
}

// faultClient is a producer or a consumer of one flow, through one agent.
type faultClient struct {
	load  *workload
	flow  *flow
	agent *agenttest.Agent
	name  string
	puts  int

	mu sync.Mutex
	// succeeded is the start of the latest put or ack that was confirmed.
	succeeded time.Time
	failures  []failure
}

// failure is a request that got an error. Its interval begins when its connection was last known to work.
type failure struct {
	interval
	err error
}

func (c *faultClient) succeededSince(since time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.succeeded.After(since)
}

func (c *faultClient) succeed(began time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.succeeded = began
}

// errLeaseEnded is an ack that was refused because the message has gone to another consumer, as it may after a fault.
var errLeaseEnded = errors.New("the lease has ended")

// errIdle is a receive that found no message, which is neither progress nor a failure.
var errIdle = errors.New("there is no message")

// errHung is a request that got no answer at all.
var errHung = errors.New("a request hung")

// run calls step on one connection after another, until ctx ends. A step is not
// abandoned when ctx ends: a put could then be stored after the audit.
func (c *faultClient) run(ctx context.Context, connect func(context.Context) (bench.Conn, error), step func(context.Context, bench.Conn) error) {
	var conn bench.Conn
	for worked := time.Now(); ctx.Err() == nil; {
		patience, cancel := context.WithTimeout(c.load.t.Context(), agenttest.Patience)
		began, err := time.Now(), error(nil)
		if conn != nil {
			err = step(patience, conn)
		} else if conn, err = connect(patience); err != nil {
			conn = nil
		}
		if errors.Is(patience.Err(), context.DeadlineExceeded) || gaveUp(err) {
			err = errHung
		}
		if cancel(); err != nil {
			c.fail(failure{interval{worked, time.Now()}, err})
			if conn != nil {
				conn.Close()
			}
			conn = nil
			c.load.pause(ctx)
		}
		worked = began
	}
	if conn != nil {
		conn.Close()
	}
}

// gaveUp reports whether an HTTP client stopped waiting by itself, which it does before the test's patience ends.
func gaveUp(err error) bool {
	return err != nil && strings.HasPrefix(err.Error(), "no answer") && strings.HasSuffix(err.Error(), " in time")
}

func (c *faultClient) fail(f failure) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !errors.Is(f.err, errLeaseEnded) && !errors.Is(f.err, errIdle) && !c.flow.metLimit(f.err) {
		c.failures = append(c.failures, f)
	}
}

func faultTarget(a *agenttest.Agent) bench.Target {
	return bench.Target{
		Endpoint:   agentapi.Endpoint{URL: a.URL(), Host: "127.0.0.1"},
		NativePort: a.NativePort, LinePort: a.LinePort, TaskFluxPort: a.TaskFluxPort,
	}
}

// nextBody is unique. One in eight is large enough to be stored apart from its index.
func (c *faultClient) nextBody() string {
	c.puts++
	return fmt.Sprint(bodyPrefix, c.name, " ", c.puts, strings.Repeat(" ", c.puts%8/7*1500))
}

const bodyPrefix = "from "

// lane is the puts among which this client's keep their order: all, or those that pass through the same outbox.
func (c *faultClient) lane() string {
	if c.flow.home == nil && !c.agent.Release {
		return ""
	}
	return c.agent.Name
}

func outcomeOf(err error) outcome {
	if _, answered := errors.AsType[*agentapi.Refusal](err); answered && !agentapi.Uncertain(err) {
		return refused
	} else if err != nil {
		return uncertain
	}
	return confirmed
}

// produce puts over one protocol.
func (c *faultClient) produce(ctx context.Context, p bench.Protocol) {
	c.run(ctx, func(ctx context.Context) (bench.Conn, error) {
		if p.Name == "line" {
			return dialPublisher(c.agent, c.flow.entry)
		}
		return p.Connect(ctx, faultTarget(c.agent), c.flow.entry, 1)
	}, func(patience context.Context, conn bench.Conn) error {
		body, began := c.nextBody(), time.Now()
		c.flow.beginPut(body, c.lane(), "")
		err := conn.Put(patience, []byte(body))
		if c.flow.endPut(body, outcomeOf(err), ""); err == nil {
			c.succeed(began)
			c.load.pause(ctx)
		}
		return err
	})
}

// publisher puts over the line protocol without binding, which would declare the mailbox here.
type publisher struct {
	bench.Conn
	conn    net.Conn
	replies *bufio.Reader
	event   string
}

func dialPublisher(a *agenttest.Agent, event string) (bench.Conn, error) {
	conn, err := net.Dial("tcp", agenttest.Address(a.LinePort))
	return publisher{conn: conn, replies: bufio.NewReader(conn), event: event}, err
}

func (p publisher) Put(ctx context.Context, body []byte) error {
	defer context.AfterFunc(ctx, p.Close)()
	_, _ = fmt.Fprintf(p.conn, "%x publish --confirm %s %s\n", rand.Uint64(), p.event, body)
	if reply, err := p.replies.ReadString('\n'); !strings.HasSuffix(reply, " ok \n") {
		return errors.Join(fmt.Errorf("the reply is %q", reply), err)
	}
	return nil
}

func (p publisher) Close() { _ = p.conn.Close() }

// apiConn is a client of the main HTTP API, for what bench.Conn cannot say.
type apiConn struct {
	bench.Conn
	api *agentapi.Client
}

func (c apiConn) Close() { c.api.Close() }

// runAPI is run for the main HTTP API, with a pause after each step.
func (c *faultClient) runAPI(ctx context.Context, step func(context.Context, *agentapi.Client) error) {
	api := agentapi.New(faultTarget(c.agent).Endpoint)
	c.run(ctx, func(context.Context) (bench.Conn, error) { return apiConn{api: api}, nil }, func(patience context.Context, _ bench.Conn) error {
		began := time.Now()
		err := step(patience, api)
		if err == nil {
			c.succeed(began)
			c.load.pause(ctx)
		}
		return err
	})
}

// put stores a batch whose puts have begun. The refusal of one with a key says nothing of its other tries.
func (c *faultClient) put(ctx context.Context, api *agentapi.Client, put agentapi.Put, bodies ...string) error {
	for _, body := range bodies {
		put.Messages = append(put.Messages, &mailbox.Message{Body: []byte(body)})
	}
	put.Mailbox = c.flow.entry
	stored, err := api.Put(ctx, put)
	if err == nil && stored.Queued && c.flow.home == nil {
		c.load.t.Errorf("%s got 202 from a replicated mailbox", c.name)
	}
	for i, body := range bodies {
		switch how := outcomeOf(err); {
		case how == confirmed && !stored.Queued:
			c.flow.endPut(body, how, stored.IDs[i])
		case how != refused || put.IdempotencyKey == "":
			c.flow.endPut(body, how, "")
		}
	}
	return err
}

// produceGroup puts batches of one message group.
func (c *faultClient) produceGroup(ctx context.Context) {
	c.runAPI(ctx, func(ctx context.Context, api *agentapi.Client) error {
		bodies := []string{c.nextBody(), c.nextBody()}
		for _, body := range bodies {
			c.flow.beginPut(body, c.lane(), c.agent.Name)
		}
		return c.put(ctx, api, agentapi.Put{Group: c.agent.Name}, bodies...)
	})
}

// produceKeyed puts each message with an idempotency key until it is confirmed, and repeats it through another agent.
func (c *faultClient) produceKeyed(ctx context.Context, other *agenttest.Agent) {
	second, body := agentapi.New(faultTarget(other).Endpoint), ""
	defer second.Close()
	c.runAPI(ctx, func(ctx context.Context, api *agentapi.Client) error {
		if lane := c.lane(); body == "" {
			if body = c.nextBody(); lane != "" {
				lane = body // two outboxes keep no order between them
			}
			c.flow.beginPut(body, lane, "")
		}
		keyed := agentapi.Put{IdempotencyKey: fmt.Sprint(c.agent.Name, c.puts)}
		err := c.put(ctx, api, keyed, body)
		brief, cancel := context.WithTimeout(ctx, time.Second) // the other agent may be down, or paused
		defer cancel()
		if _ = c.put(brief, second, keyed, body); err == nil {
			body = ""
		}
		return err
	})
}

// consume takes and acks over one protocol.
func (c *faultClient) consume(ctx context.Context, p bench.Protocol) {
	var asked time.Time // no later than the agent handed the message out
	c.run(ctx, func(ctx context.Context) (bench.Conn, error) {
		asked = time.Now()
		return p.Connect(ctx, faultTarget(c.agent), c.flow.entry, 2)
	}, func(patience context.Context, conn bench.Conn) error {
		if p.Name != "line" { // which is sent messages ahead
			asked = time.Now()
		}
		m, err := conn.Take(patience, time.Second)
		if m == nil {
			return asLeaseEnded(err)
		}
		body, began := string(m.Body), time.Now()
		c.flow.delivered(body, asked)
		c.flow.beginAck(body)
		if err := conn.Ack(patience, m); err != nil {
			return asLeaseEnded(err)
		}
		// SQS also confirms a delete that does nothing, because another consumer has the message now.
		if p.Name != sqsProtocol || !c.flow.shared {
			c.flow.confirmAck(body)
		}
		c.succeed(began)
		return nil
	})
}

// asLeaseEnded returns errLeaseEnded for each protocol's way to say so, and any other error as it is.
func asLeaseEnded(err error) error {
	if errors.Is(err, mailbox.ErrNoMailbox) { // which is a 404 too
		return err
	}
	if r, ok := errors.AsType[*agentapi.Refusal](err); ok && (r.Status == http.StatusNotFound || r.Status == http.StatusConflict) {
		return errLeaseEnded
	}
	// After a change of leader, a consumer can exceed its prefetch by messages that another has finished meanwhile.
	for _, text := range []string{string(mailbox.ErrStale), string(mailbox.ErrNoMessage), "more messages than --prefetch", "receipt handle has expired", "lease-ended"} {
		if err != nil && strings.Contains(err.Error(), text) {
			return errLeaseEnded
		}
	}
	return err
}

// reject nacks every message, which makes it a dead letter.
func (c *faultClient) reject(ctx context.Context) {
	c.runAPI(ctx, func(ctx context.Context, api *agentapi.Client) error {
		taken, err := api.TakeBatch(ctx, c.flow.entry, 100, 0, 0)
		for i := 0; err == nil && i < len(taken); i++ {
			err = asLeaseEnded(api.Nack(ctx, agentapi.LeaseOf(&taken[i]), 0, ""))
		}
		return err
	})
}

// redrive sends dead letters back, a few at a time.
func (c *faultClient) redrive(ctx context.Context) {
	c.runAPI(ctx, func(ctx context.Context, api *agentapi.Client) error {
		_, err := api.Do(ctx, agentapi.Request{
			Method: http.MethodPost, Path: "/mailbox/" + c.flow.end + "/redrive", Query: map[string][]string{"max": {"2"}}, Wait: agenttest.Patience,
		})
		return err
	})
}

func TestClusterEveryProtocolPutsAcross(t *testing.T) {
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b", "c")
	a, b := agents[0], agents[1]
	b.TalkLines("r rebind --confirm jobs jobs", "r ok")
	b.Want(200, "POST", "/mailbox/marker", "")
	agenttest.Converge(agents...)
	var want []string
	for _, p := range bench.Protocols {
		conn, err := dialPublisher(a, "jobs")
		if p.Name != "line" {
			conn.Close()
			conn, err = p.Connect(t.Context(), faultTarget(a), "jobs", 1)
		}
		noError(t, err)
		noError(t, conn.Put(t.Context(), []byte(p.Name)))
		conn.Close()
		want = append(want, p.Name)
	}
	b.ComesToHold("jobs", want...)
}
