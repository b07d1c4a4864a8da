package measure

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// driver speaks one broker's protocol. Each broker is set to sync before it confirms.
type driver struct {
	name string
	// program and its arguments start the broker in an empty directory.
	program string
	args    func(dir, port string) []string
	greet   func(w *wire)
	create  func(w *wire)
	// put confirms n messages. work takes up to n, and returns how many acks were confirmed.
	put  func(w *wire, n int)
	work func(w *wire, n int) int
}

func (d driver) connect(b *testing.B, port int) *wire {
	w := dial(b, port)
	if d.greet != nil {
		d.greet(w)
	}
	return w
}

func (d driver) createOn(b *testing.B, port int) {
	w := d.connect(b, port)
	d.create(w)
	w.check(b)
}

// start runs the broker until stop, with its queue made.
func (d driver) start(b *testing.B) (port, pid int, stop func()) {
	program, dir := d.program, b.TempDir()
	if program == "lyrad" {
		program = agenttest.Binary(b, program)
	}
	port = agenttest.FreePort(b)
	cmd := exec.CommandContext(b.Context(), program, d.args(dir, strconv.Itoa(port))...)
	cmd.Dir = dir
	if err := cmd.Start(); err != nil {
		b.Fatal(err)
	}
	agenttest.Eventually(b, d.name+" listens", func() bool {
		conn, err := net.Dial("tcp", agenttest.Address(port))
		return err == nil && conn.Close() == nil
	})
	d.createOn(b, port)
	return port, cmd.Process.Pid, func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		_ = os.RemoveAll(dir)
	}
}

func (d driver) installed() bool {
	_, err := exec.LookPath(d.program)
	return err == nil || d.program == "lyrad"
}

func lyradArgs(flag string) func(string, string) []string {
	return func(_, port string) []string {
		return append(strings.Fields("-http-port 0 -port 0 -line-port 0 -taskflux-port 0"), flag, port)
	}
}

var lyraLine = driver{
	name: "line", program: "lyrad", args: lyradArgs("-line-port"),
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

// http makes a request, and returns the reply's body.
func (w *wire) http(request string, form []byte) []byte {
	w.printf("%s HTTP/1.1\r\nHost: localhost\r\n", request)
	if form != nil {
		w.printf("Content-Type: application/x-www-form-urlencoded\r\nContent-Length: %d\r\n\r\nbody=%s", len("body=")+len(form), form)
	} else {
		w.printf("\r\n")
	}
	w.expect("HTTP/1.1 200")
	length := 0
	for header := w.line(); len(header) > 0; header = w.line() {
		if value, ok := bytes.CutPrefix(header, []byte("Content-Length: ")); ok {
			length = atoi(value)
		}
	}
	if length == 0 {
		return nil
	}
	return w.line() // JSON replies end with a line break
}

var lyraHTTP = driver{
	name: "http", program: "lyrad", args: lyradArgs("-http-port"),
	create: func(w *wire) { w.http("POST /mailbox/jobs", nil) },
	put:    func(w *wire, _ int) { w.http("PUT /mailbox/jobs", w.body()) },
	work: func(w *wire, _ int) int {
		_, id, _ := bytes.Cut(w.http("GET /mailbox/jobs?wait=1h", nil), []byte(`"message_id":"`))
		w.http("DELETE /message/"+string(id[:min(36, len(id))]), nil)
		return 1
	},
}

var redis = driver{
	name: "redis", program: "redis-server",
	args: func(_, port string) []string {
		return []string{"--bind", "127.0.0.1", "--port", port, "--save", "", "--appendonly", "yes", "--appendfsync", "always"}
	},
	create: func(w *wire) {
		w.printf("XGROUP CREATE jobs workers 0 MKSTREAM\r\n")
		w.expect("+OK")
	},
	put: func(w *wire, n int) {
		for range n {
			w.printf("*5\r\n$4\r\nXADD\r\n$4\r\njobs\r\n$1\r\n*\r\n$1\r\nb\r\n$%d\r\n%s\r\n", bodyBytes, w.body())
		}
		for range n {
			w.expect("$")
			w.line()
		}
	},
	// An acked entry is deleted too, as the other brokers' are.
	work: func(w *wire, n int) int {
		w.printf("XREADGROUP GROUP workers w%d COUNT %d BLOCK 0 STREAMS jobs >\r\n", w.number, n)
		w.expectEach(4, "") // one stream, and its name
		var ids []byte
		n = atoi(w.expect("*"))
		for range n {
			w.expectEach(2, "")
			ids = append(append(ids, ' '), w.line()...)
			w.expectEach(5, "") // one field
		}
		w.printf("XACK jobs workers%s\r\nXDEL jobs%s\r\n", ids, ids)
		w.expect(":")
		return atoi(w.expect(":"))
	},
}

var beanstalkd = driver{
	name: "beanstalkd", program: "beanstalkd",
	args:   func(dir, port string) []string { return []string{"-l", "127.0.0.1", "-p", port, "-b", dir, "-f", "0"} },
	create: func(*wire) {},
	put: func(w *wire, n int) {
		for range n {
			w.printf("put 0 0 300 %d\r\n%s\r\n", bodyBytes, w.body())
		}
		w.expectEach(n, "INSERTED")
	},
	work: func(w *wire, _ int) int {
		w.printf("reserve\r\n")
		id, _, _ := bytes.Cut(w.expect("RESERVED "), []byte(" "))
		number := atoi(id)
		w.line()
		w.printf("delete %d\r\n", number)
		w.expect("DELETED")
		return 1
	},
}

func (w *wire) natsRequest(subject, payload []byte) {
	w.printf("PUB %s inbox.%d %d\r\n%s\r\n", subject, w.number, len(payload), payload)
}

// natsReply returns the subject to ack a job at, or nothing for any other reply.
func (w *wire) natsReply() (ackTo []byte) {
	line := w.line()
	for ; w.err == nil && !bytes.HasPrefix(line, []byte("MSG ")); line = w.line() {
		if string(line) == "PING" {
			w.printf("PONG\r\n")
		}
	}
	if fields := bytes.Fields(line); len(fields) == 5 {
		ackTo = bytes.Clone(fields[3])
	}
	if payload := w.line(); bytes.Contains(payload, []byte(`"error"`)) {
		w.err = fmt.Errorf("%s", payload)
	}
	return ackTo
}

var nats = driver{
	name: "nats", program: "nats-server",
	args: func(dir, port string) []string {
		path := filepath.Join(dir, "server.conf")
		_ = os.WriteFile(path, fmt.Appendf(nil, "listen: 127.0.0.1:%s\njetstream: {store_dir: %q, sync_interval: always}\n", port, dir), 0o600)
		return []string{"--config", path}
	},
	greet: func(w *wire) { w.printf("CONNECT {\"verbose\":false}\r\nSUB inbox.%d 1\r\n", w.number) },
	create: func(w *wire) {
		w.natsRequest([]byte("$JS.API.STREAM.CREATE.jobs"), []byte(`{"name":"jobs","retention":"workqueue","storage":"file"}`))
		w.natsReply()
		w.natsRequest([]byte("$JS.API.CONSUMER.CREATE.jobs.workers"),
			[]byte(`{"stream_name":"jobs","config":{"durable_name":"workers","ack_policy":"explicit","max_ack_pending":-1}}`))
		w.natsReply()
	},
	put: func(w *wire, n int) {
		for range n {
			w.natsRequest([]byte("jobs"), w.body())
		}
		for range n {
			w.natsReply()
		}
	},
	work: func(w *wire, n int) int {
		if w.sent == 0 { // the replies that are still to come
			w.natsRequest([]byte("$JS.API.CONSUMER.MSG.NEXT.jobs.workers"), strconv.AppendInt(nil, int64(n), 10))
			w.sent = 2 * n
		}
		w.sent--
		if ackTo := w.natsReply(); ackTo != nil {
			w.natsRequest(ackTo, []byte("+ACK"))
			return 0
		}
		return 1
	},
}
