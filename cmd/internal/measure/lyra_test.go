package measure

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
)

func lyradArgs(flag string) func(string, string) []string {
	return func(_, port string) []string {
		return append(strings.Fields("-http-port 0 -port 0 -line-port 0 -taskflux-port 0"), flag, port)
	}
}

var lyraLine = driver{
	name: "line", program: "lyrad", args: lyradArgs("-line-port"),
	cluster: func(b *testing.B, n int) (ports []int, stop func()) {
		agents := startHolders(b, n)
		for _, a := range agents {
			ports = append(ports, a.LinePort)
		}
		return ports, func() {
			for _, a := range agents {
				a.Kill()
			}
		}
	},
	create: func(w *wire) {
		w.printf("r rebind --confirm jobs jobs\n")
		w.expect(" ok ")
	},
	put: func(w *wire, n int) {
		for range n {
			w.printf("%d.%d publish --confirm jobs %s\n", w.number, w.sent, w.body())
		}
		w.expectEach(n, " ok ")
	},
	work: func(w *wire, _ int) int {
		if w.sent == 0 {
			w.printf("c consume jobs --manual-ack\n")
			w.sent++
		}
		id, _, isMessage := bytes.Cut(w.expect(" ok "), []byte(" "))
		if !isMessage {
			return 1
		}
		w.printf("a ack --confirm c %s\n", id)
		return 0
	},
}

// request makes an HTTP request, and returns the reply's body. Each header ends in CRLF.
func (w *wire) request(methodAndPath, headers string, body []byte) []byte {
	w.printf("%s HTTP/1.1\r\nHost: localhost\r\n%sContent-Length: %d\r\n\r\n%s", methodAndPath, headers, len(body), body)
	w.expect("HTTP/1.1 200")
	length := 0
	for header := w.line(); len(header) > 0; header = w.line() {
		if value, ok := bytes.CutPrefix(header, []byte("Content-Length: ")); ok {
			length = atoi(value)
		}
	}
	return w.read(length)
}

// http is request with a message's body in a form, unless that is nil.
func (w *wire) http(methodAndPath string, body []byte) []byte {
	if body == nil {
		return w.request(methodAndPath, "", nil)
	}
	return w.request(methodAndPath, "Content-Type: application/x-www-form-urlencoded\r\n", append([]byte("body="), body...))
}

// stringsOf returns the value of every member of that name in a JSON text. They must need no escapes.
func stringsOf(text []byte, name string) (values []string) {
	for _, rest := range bytes.Split(text, []byte(`"`+name+`":"`))[1:] {
		value, _, _ := bytes.Cut(rest, []byte(`"`))
		values = append(values, string(value))
	}
	return values
}

const jsonType = "Content-Type: application/json\r\n"

// lyraHTTP uses batches where more than one message is in flight.
var lyraHTTP = driver{
	name: "http", program: "lyrad", args: lyradArgs("-http-port"),
	create: func(w *wire) { w.http("POST /mailbox/jobs", nil) },
	put: func(w *wire, n int) {
		if n == 1 {
			w.http("PUT /mailbox/jobs", w.body())
			return
		}
		batch := []byte("[")
		for range n {
			batch = append(base64.StdEncoding.AppendEncode(append(batch, `{"body":"`...), w.body()), `"},`...)
		}
		batch[len(batch)-1] = ']'
		w.request("PUT /mailbox/jobs", jsonType, batch)
	},
	work: func(w *wire, n int) int {
		if n == 1 {
			w.http("DELETE /message/"+strings.Join(stringsOf(w.http("GET /mailbox/jobs?wait=1h", nil), "message_id"), ""), nil)
			return 1
		}
		ids := stringsOf(w.http(fmt.Sprintf("GET /mailbox/jobs?wait=1h&max=%d", n), nil), "message_id")
		reply := w.request("POST /mailbox/jobs/ack", jsonType, []byte(`["`+strings.Join(ids, `","`)+`"]`))
		if w.err == nil && !bytes.Contains(reply, fmt.Appendf(nil, `"acked":%d,`, len(ids))) {
			w.err = fmt.Errorf("a batch ack answered %s", reply)
		}
		return len(ids)
	},
}

func (w *wire) sqs(action, members string, args ...any) []byte {
	headers := "Content-Type: application/x-amz-json-1.0\r\nX-Amz-Target: AmazonSQS." + action + "\r\n"
	return w.request("POST /", headers, fmt.Appendf(nil, `{"QueueUrl":"http://localhost/123456789012/jobs",`+members+`}`, args...))
}

// lyraSQS speaks the JSON form, unsigned, one message at a time.
var lyraSQS = driver{
	name: "sqs", program: "lyrad", args: lyradArgs("-http-port"),
	create: func(w *wire) { w.sqs("CreateQueue", `"QueueName":"jobs"`) },
	put: func(w *wire, n int) {
		for range n {
			w.sqs("SendMessage", `"MessageBody":"%s"`, w.body())
		}
	},
	work: func(w *wire, _ int) int {
		handles := stringsOf(w.sqs("ReceiveMessage", `"WaitTimeSeconds":20`), "ReceiptHandle")
		for _, handle := range handles {
			w.sqs("DeleteMessage", `"ReceiptHandle":"%s"`, handle)
		}
		return len(handles)
	},
}
