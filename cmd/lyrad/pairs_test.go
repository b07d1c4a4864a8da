package main_test

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"encoding/xml"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// pairProtocol is one way into a mailbox and out of it. The mailbox exists.
type pairProtocol struct {
	name string
	// put returns once the agent has confirmed the message.
	put func(t *testing.T, a *agenttest.Agent, mailbox, body string)
	// take returns the body of the mailbox's one message, which it acks.
	take func(t *testing.T, a *agenttest.Agent, mailbox string) string
}

// pairProtocols may be added to by the init function of another file.
var pairProtocols = []pairProtocol{
	{"vega", pairPutVega, pairTakeVega},
	{"mqs", pairPutMQS, pairTakeMQS},
	{"keuss", pairPutKeuss, pairTakeKeuss},
	{"sqs-json", pairPutSQS, pairTakeSQS},
	{"sqs-query", pairPutSQSQuery, pairTakeSQSQuery},
	{"mqks", pairPutMQKS, pairTakeMQKS},
	{"taskflux", pairPutTaskFlux, pairTakeTaskFlux},
}

func TestPairsOfProtocolsShareTheirMailboxes(t *testing.T) {
	a := agenttest.Start(t)
	for _, in := range pairProtocols {
		for _, out := range pairProtocols {
			name := in.name + "-to-" + out.name
			t.Run(name, func(t *testing.T) {
				body := ` {"job":  "ünï ✓ 100% a+b&c", "for": "` + name + `"} `
				pairHTTP(t, a, http.StatusOK, http.MethodPost, "/mailbox/"+name, "")
				in.put(t, a, name, body)
				if got := out.take(t, a, name); got != body {
					t.Errorf("took %q, want %q", got, body)
				}
				var left agenttest.Stats
				pairDecode(t, pairHTTP(t, a, http.StatusOK, http.MethodGet, "/mailbox/"+name+"/stats", ""), &left)
				if left.Ready+left.Leased+left.Delayed > 0 {
					t.Errorf("after the ack the mailbox has %+v", left)
				}
			})
		}
	}
}

// pairHTTP is Agent.Want for a subtest, which must not fail its parent's T.
func pairHTTP(t *testing.T, a *agenttest.Agent, status int, method, path, body string, headers ...string) agenttest.Reply {
	t.Helper()
	reply, err := a.Try(method, path, body, headers...)
	if err != nil || reply.Status != status {
		t.Fatalf("%s %s: got %d %s %v, want %d", method, path, reply.Status, reply.Body, err, status)
	}
	return reply
}

func pairDecode[T any](t *testing.T, reply agenttest.Reply, into *T) {
	t.Helper()
	if err := json.Unmarshal([]byte(reply.Body), into); err != nil {
		t.Fatalf("%s: %v", reply.Body, err)
	}
}

func pairPutVega(t *testing.T, a *agenttest.Agent, mailbox, body string) {
	pairHTTP(t, a, http.StatusOK, http.MethodPut, "/mailbox/"+mailbox, "body="+url.QueryEscape(body))
}

func pairTakeVega(t *testing.T, a *agenttest.Agent, mailbox string) string {
	var m agenttest.Message
	pairDecode(t, pairHTTP(t, a, http.StatusOK, http.MethodGet, "/mailbox/"+mailbox, ""), &m)
	pairHTTP(t, a, http.StatusOK, http.MethodDelete, "/message/"+m.ID, "")
	return string(m.Body)
}

func pairPutMQS(t *testing.T, a *agenttest.Agent, mailbox, body string) {
	pairHTTP(t, a, http.StatusCreated, http.MethodPost, "/messages/"+mailbox, body, "Content-Type", "text/plain")
}

func pairTakeMQS(t *testing.T, a *agenttest.Agent, mailbox string) string {
	reply := pairHTTP(t, a, http.StatusOK, http.MethodGet, "/messages/"+mailbox, "", "X-MQS-MAX-MESSAGES", "1")
	pairHTTP(t, a, http.StatusNoContent, http.MethodDelete, "/messages/"+reply.Header.Get("X-MQS-MESSAGE-ID"), "")
	return reply.Body
}

func pairPutKeuss(t *testing.T, a *agenttest.Agent, mailbox, body string) {
	pairHTTP(t, a, http.StatusOK, http.MethodPut, "/q/default/"+mailbox, body, "Content-Type", "text/plain")
}

func pairTakeKeuss(t *testing.T, a *agenttest.Agent, mailbox string) string {
	reply := pairHTTP(t, a, http.StatusOK, http.MethodGet, "/q/default/"+mailbox+"?reserve=1", "")
	pairHTTP(t, a, http.StatusOK, http.MethodPatch, "/q/default/"+mailbox+"/commit/"+reply.Header.Get("x-ks-id"), "")
	return reply.Body
}

func pairSQS(t *testing.T, a *agenttest.Agent, action string, members map[string]string) agenttest.Reply {
	t.Helper()
	body, err := json.Marshal(members)
	noError(t, err)
	return pairHTTP(t, a, http.StatusOK, http.MethodPost, "/", string(body), "X-Amz-Target", "AmazonSQS."+action, "Content-Type", "application/x-amz-json-1.0")
}

func pairPutSQS(t *testing.T, a *agenttest.Agent, mailbox, body string) {
	pairSQS(t, a, "SendMessage", map[string]string{"QueueUrl": mailbox, "MessageBody": body})
}

func pairTakeSQS(t *testing.T, a *agenttest.Agent, mailbox string) string {
	var result struct {
		Messages [1]struct{ Body, ReceiptHandle string }
	}
	pairDecode(t, pairSQS(t, a, "ReceiveMessage", map[string]string{"QueueUrl": mailbox}), &result)
	pairSQS(t, a, "DeleteMessage", map[string]string{"QueueUrl": mailbox, "ReceiptHandle": result.Messages[0].ReceiptHandle})
	return result.Messages[0].Body
}

func pairPutSQSQuery(t *testing.T, a *agenttest.Agent, mailbox, body string) {
	pairHTTP(t, a, http.StatusOK, http.MethodPost, "/123456789012/"+mailbox, "Action=SendMessage&MessageBody="+url.QueryEscape(body))
}

func pairTakeSQSQuery(t *testing.T, a *agenttest.Agent, mailbox string) string {
	var result struct {
		Message struct{ Body, ReceiptHandle string } `xml:"ReceiveMessageResult>Message"`
	}
	path := "/123456789012/" + mailbox
	noError(t, xml.Unmarshal([]byte(pairHTTP(t, a, http.StatusOK, http.MethodGet, path+"?Action=ReceiveMessage", "").Body), &result))
	pairHTTP(t, a, http.StatusOK, http.MethodPost, path, "Action=DeleteMessage&ReceiptHandle="+result.Message.ReceiptHandle)
	return result.Message.Body
}

// pairConn is a client of one of the TCP protocols.
type pairConn struct {
	t    *testing.T
	conn net.Conn
	in   *bufio.Reader
}

func pairDial(t *testing.T, port int) pairConn {
	t.Helper()
	conn, err := net.Dial("tcp", agenttest.Address(port))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(agenttest.Patience))
	return pairConn{t, conn, bufio.NewReader(conn)}
}

func (c pairConn) read(n int) []byte {
	c.t.Helper()
	b := make([]byte, n)
	if n, err := io.ReadFull(c.in, b); err != nil {
		c.t.Fatalf("after %q: %v", b[:n], err)
	}
	return b
}

// do sends a request, and reads the start of what comes back.
func (c pairConn) do(request, want string) {
	c.t.Helper()
	if _, err := io.WriteString(c.conn, request); err != nil {
		c.t.Fatal(err)
	}
	if got := c.read(len(want)); string(got) != want {
		c.t.Fatalf("%q: got %q, want %q", request, got, want)
	}
}

func pairPutMQKS(t *testing.T, a *agenttest.Agent, mailbox, body string) {
	pairDial(t, a.LinePort).do("r rebind "+mailbox+" "+mailbox+"\nm publish --confirm "+mailbox+" "+body+"\n", "m ok \n")
}

func pairTakeMQKS(t *testing.T, a *agenttest.Agent, mailbox string) string {
	c := pairDial(t, a.LinePort)
	c.do("c consume "+mailbox+" --manual-ack\n", "c ok ")
	line, err := c.in.ReadString('\n')
	id, body, ok := strings.Cut(strings.TrimSuffix(line, "\n"), " event="+mailbox+" ")
	if err != nil || !ok {
		t.Fatalf("got %q, %v", line, err)
	}
	c.do("a ack --confirm c "+id+"\n", "a ok \n")
	return body
}

func pairDialTaskFlux(t *testing.T, a *agenttest.Agent) pairConn {
	c := pairDial(t, a.TaskFluxPort)
	c.do("ANB\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00", "a\x01b\x01")
	return c
}

const pairZeroKey = "\x00\x00\x00\x00\x00\x00\x00\x00"

func pairQueueName(mailbox string) string { return string([]byte{byte(len(mailbox))}) + mailbox }

func pairPutTaskFlux(t *testing.T, a *agenttest.Agent, mailbox, body string) {
	size := string(binary.BigEndian.AppendUint32(nil, uint32(len(body))))
	pairDialTaskFlux(t, a).do("CE"+pairQueueName(mailbox)+pairZeroKey+size+body+"K", "kk")
}

func pairTakeTaskFlux(t *testing.T, a *agenttest.Agent, mailbox string) string {
	c := pairDialTaskFlux(t, a)
	c.do("CD"+pairQueueName(mailbox)+"\x00\x00\x00\x00", "cd\x01"+pairZeroKey)
	body := c.read(int(binary.BigEndian.Uint32(c.read(4))))
	c.do("K", "k")
	return string(body)
}
