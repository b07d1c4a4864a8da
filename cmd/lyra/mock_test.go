//go:build unix

package main

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

type cannedReply struct {
	status int
	body   string
}

// cannedAgent answers the requests that it knows as "METHOD TARGET" or "METHOD
// TARGET BODY". For any other it has no route. It reports each request on the channel.
func cannedAgent(t *testing.T, replies map[string]cannedReply) (url string, requests <-chan string) {
	seen := make(chan string, 100)
	return mock(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		request := strings.TrimSpace(r.Method + " " + r.RequestURI + " " + string(body))
		select {
		case seen <- request:
		default:
		}
		reply, ok := replies[request]
		if !ok {
			reply = cannedReply{http.StatusNotFound, `{"error":"not found: there is no route"}`}
		}
		w.WriteHeader(reply.status)
		_, _ = io.WriteString(w, reply.body)
	}), seen
}

func wantOutput(t *testing.T, url, args string, code int, inStdout, inStderr string) {
	t.Helper()
	p := lyra(t, url, strings.Fields(args)...).start()
	if p.want(code, inStderr); !strings.Contains(p.stdout.String(), inStdout) {
		t.Errorf("lyra %s wrote\n%swant\n%s", args, &p.stdout, inStdout)
	}
}

func TestAListDoesNotShowUnknownFiguresAsZeros(t *testing.T) {
	t.Parallel()
	url, _ := cannedAgent(t, map[string]cannedReply{"GET /mailbox?contains=": {200,
		`{"mailboxes":[{"name":"lost","replicated":true},{"name":"led","replicated":true,"leader":"a"}]}`}})
	wantOutput(t, url, "ls", 0, "lost  ?      ?       ?        ?        ?     ?       no leader\nled   0      0", "")
}

func TestReplicas(t *testing.T) {
	t.Parallel()
	const (
		degraded = `{"healthy":false,"agents":["a","b","c"],"mailboxes":["jobs*","x,y"],"holders":[` +
			`{"name":"a","state":"alive","copies":32,"leaders":30,"lag":0},{"name":"b","state":"alive","copies":32,"leaders":0,"lag":7},` +
			`{"name":"c","state":"dead","copies":31,"leaders":0,"lag":900}],"shards":32,"copies_missing":1,"shards_without_leader":2}`
		table = "HOLDER  STATE  COPIES  LEADERS  LAG\na       alive  32      30       0\nb       alive  32      0        7\nc       dead   31      0        900\n" +
			"new mailboxes are replicated if they match: jobs* x,y\nnot healthy: 32 shards, 2 without a leader, 1 copy missing\n"
		single    = `{"healthy":true,"agents":["a"],"mailboxes":[],"holders":[{"name":"a","state":"alive","copies":32,"leaders":32,"lag":0}],"shards":32}`
		recovered = `{"shards":32,"empty":3,"warning":"recent puts may be lost"}`
	)
	url, _ := cannedAgent(t, map[string]cannedReply{
		"GET /replicas": {200, degraded},
		`PUT /replicas {"agents":["a","b","c"],"mailboxes":["jobs*","x,y"]}`: {200, degraded},
		`PUT /replicas {"agents":["a"]}`:                                     {200, single},
		`PUT /replicas {"agents":["a","b"]}`:                                 {400, `{"error":"invalid request: name one, or three or more"}`},
		"POST /replicas/recover":                                             {400, `{"error":"invalid request: recent puts may be lost"}`},
		"POST /replicas/recover?accept_loss=true":                            {200, recovered},
		`POST /mailbox/jobs {"replicated":true}`:                             {200, ""},
		"GET /mailbox/jobs/stats":                                            {200, `{"name":"jobs","replicated":true,"leader":"b","replicas":["a","b","c"]}`},
	})
	wantOutput(t, url, "replicas", 0, table, "")
	wantOutput(t, url, "replicas --json", 0, degraded+"\n", "")
	wantOutput(t, url, "replicas set a b c --mailboxes jobs* --mailboxes x,y", 0, table, "")
	wantOutput(t, url, "replicas set a", 0, "0\nhealthy: 32 shards\n", "")
	wantOutput(t, url, "replicas set a b", exitFailure, "", "three or more")
	wantOutput(t, url, "replicas set a b a", exitUsage, "", "named twice")
	wantOutput(t, url, "replicas set", exitUsage, "", "too few")
	wantOutput(t, url, "replicas recover", exitFailure, "", "--accept-loss is missing: invalid request: recent puts may be lost")
	wantOutput(t, url, "replicas recover --accept-loss", 0, "recovered 32 shards, of which 3 had no surviving copy", "recent puts may be lost")
	wantOutput(t, url, "replicas recover --accept-loss --json", 0, recovered, "")
	wantOutput(t, url, "declare jobs --replicated", 0, "declared jobs", "")
	wantOutput(t, url, "stats jobs", 0, "leader          b\nreplicas        a b c\n", "")
	wantOutput(t, url, "stats jobs", 0, "replicated      true\n", "")

	url, _ = cannedAgent(t, map[string]cannedReply{
		"GET /replicas": {200, `{"healthy":false,"agents":[],"mailboxes":[],"holders":[]}`},
		"POST /replicas/recover?accept_loss=true": {409, `{"error":"in use: a majority is alive"}`},
	})
	wantOutput(t, url, "replicas", 0, "there are no holders; name them with lyra replicas set", "")
	wantOutput(t, url, "replicas recover --accept-loss", exitFailure, "", "a majority is alive")
}

// An older agent gives no receipts, lacks the newer routes, and would ignore an idempotency key or a redrive's IDs.
func TestOlderAgent(t *testing.T) {
	t.Parallel()
	id := mailbox.NewID(1, 2, 3)
	var batch bytes.Buffer
	enc := msgpack.NewEncoder(&batch)
	check(t, enc.EncodeArrayLen(1))
	codec.EncodeDelivery(enc, mailbox.Delivery{ID: id, Deliveries: 4, Message: new(mailbox.Message)}, false)
	message := "/message/" + id.String()
	nack := "PUT " + message + "?delay=0s&delivery=4"
	url, requests := cannedAgent(t, map[string]cannedReply{
		"GET /mailbox/jobs/stats":                     {200, `{"name":"jobs","lease":"1m0s"}`},
		"GET /mailbox/jobs?lease=1m0s&max=1&wait=0s":  {200, batch.String()},
		"GET /mailbox/jobs?lease=1m0s&max=1&wait=15s": {200, batch.String()},
		"DELETE " + message + "?delivery=4":           {200, ""},
		"DELETE " + message:                           {200, ""},
		nack:                                          {200, ""},
	})
	wantOutput(t, url, "take jobs", 0, "", "")
	wantOutput(t, url, "ack jobs "+id.String(), 0, "acked 1 message", "")
	wantOutput(t, url, "put jobs body --idempotency-key k", exitFailure, "", "too old for idempotency keys")
	wantOutput(t, url, "redrive jobs "+id.String(), exitFailure, "", "too old for redriving single messages")
	wantOutput(t, url, "ls --all", exitFailure, "", "too old")
	wantOutput(t, url, "replicas", exitFailure, "", "too old")

	p := lyra(t, url, "work", "jobs", "--backoff", "0", "--", "false").start()
	agenttest.Eventually(t, "the job is nacked", func() bool { return len(requests) > 0 && <-requests == nack })
	p.ctrlC()
	p.want(0, "exit status 1; nacked")
}
