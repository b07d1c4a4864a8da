package measure

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
)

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
