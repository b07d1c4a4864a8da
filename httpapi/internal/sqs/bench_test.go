package sqs_test

import (
	"bytes"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

// exchange calls a handler without a socket, and reuses its memory, so that a benchmark counts only the handler's.
type exchange struct {
	handler http.Handler
	request http.Request
	body    bytes.Reader
	header  http.Header
	status  int
	reply   []byte
}

func newExchange(handler http.Handler, action string) *exchange {
	e := &exchange{handler: handler, header: http.Header{}}
	e.request = http.Request{
		Method: http.MethodPost, URL: &url.URL{Path: "/"}, Host: "localhost", RemoteAddr: "127.0.0.1:1", Body: io.NopCloser(&e.body),
		Header: http.Header{"Content-Type": {"application/x-amz-json-1.0"}, "X-Amz-Target": {"AmazonSQS." + action}},
	}
	return e
}

func (e *exchange) Header() http.Header            { return e.header }
func (e *exchange) WriteHeader(status int)         { e.status = status }
func (*exchange) Flush()                           {}
func (*exchange) SetReadDeadline(time.Time) error  { return nil }
func (*exchange) SetWriteDeadline(time.Time) error { return nil }

func (e *exchange) Write(p []byte) (int, error) {
	e.reply = append(e.reply, p...)
	return len(p), nil
}

func (e *exchange) do(b *testing.B, body []byte) []byte {
	e.body.Reset(body)
	e.request.ContentLength, e.reply = int64(len(body)), e.reply[:0]
	if e.handler.ServeHTTP(e, &e.request); e.status != http.StatusOK {
		b.Errorf("%d %s", e.status, e.reply)
	}
	return e.reply
}

// BenchmarkSendReceiveDelete takes a message of 256 bytes through the JSON form, with enough clients to share the syncs.
func BenchmarkSendReceiveDelete(b *testing.B) {
	const queue = `{"QueueUrl":"http://localhost/123456789012/q",`
	handler := httpapi.New(httpapi.Config{Router: webtest.Router(b, routing.Config{})})
	newExchange(handler, "CreateQueue").do(b, []byte(`{"QueueName":"q"}`))
	send := []byte(queue + `"MessageBody":"` + strings.Repeat("x", 256) + `"}`)
	receive := []byte(queue + `"WaitTimeSeconds":20,"MaxNumberOfMessages":1}`)
	b.SetParallelism(64)
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		sender, receiver, deleter := newExchange(handler, "SendMessage"), newExchange(handler, "ReceiveMessage"), newExchange(handler, "DeleteMessage")
		var remove []byte
		for pb.Next() {
			sender.do(b, send)
			_, rest, _ := bytes.Cut(receiver.do(b, receive), []byte(","))
			handle, _, _ := bytes.Cut(rest, []byte(","))
			remove = append(append(append(remove[:0], queue...), handle...), '}')
			deleter.do(b, remove)
		}
	})
}
