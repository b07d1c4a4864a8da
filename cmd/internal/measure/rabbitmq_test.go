package measure

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// rabbitMQ drives a quorum queue with publisher confirms. AMQP does not confirm
// an ack, so RabbitMQ alone has its acks counted when they are sent.
var rabbitMQ = driver{
	// The script of that name on the PATH would run the system's own node.
	name: "rabbitmq", program: rabbitServer, cluster: startRabbitNodes,
	greet: func(w *wire) {
		w.printf("AMQP\x00\x00\x09\x01")
		w.awaitMethod(connectionStart)
		w.method(connectionStartOK, long(""), short("PLAIN"), long("\x00guest\x00guest"), short("en_US"))
		w.awaitMethod(connectionTune)
		w.method(connectionTuneOK, uint16(1), uint32(128<<10), uint16(0)) // channels, frame size, no heartbeat
		w.call(connectionOpen, short("/"), short(""), false)
		w.call(channelOpen, short(""))
		w.call(confirmSelect, false)
	},
	create: func(w *wire) {
		const durable = uint8(2)
		w.call(queueDeclare, uint16(0), short("jobs"), durable, long(string(short("x-queue-type"))+"S"+string(long("quorum"))))
	},
	put: func(w *wire, n int) {
		const basicClass, hasDeliveryMode, persistent = uint16(60), uint16(1 << 12), uint8(2)
		for range n {
			w.method(basicPublish, uint16(0), short(""), short("jobs"), false)
			w.frame(headerFrame, 1, basicClass, uint16(0), uint64(bodyBytes), hasDeliveryMode, persistent)
			w.frame(bodyFrame, 1, w.body())
		}
		// A quorum queue confirms in order, so the last put's number says that all are.
		for w.err == nil && binary.BigEndian.Uint64(w.awaitMethod(basicAck)) < uint64(w.sent) {
		}
	},
	work: func(w *wire, n int) int {
		if w.sent == 0 {
			w.sent++
			w.call(basicQos, uint32(0), uint16(n), false)
			w.call(basicConsume, uint16(0), short("jobs"), short("c"), uint8(0), long(""))
		}
		tag := binary.BigEndian.Uint64(w.awaitMethod(basicDeliver)[len(short("c")):])
		w.readFrame() // the header
		w.readFrame() // the body
		w.method(basicAck, tag, false)
		return 1
	},
}

// amqpMethod is a class and a method of AMQP 0-9-1. The reply to one is the next in number.
type amqpMethod uint32

const (
	connectionStart   amqpMethod = 10<<16 | 10
	connectionStartOK amqpMethod = 10<<16 | 11
	connectionTune    amqpMethod = 10<<16 | 30
	connectionTuneOK  amqpMethod = 10<<16 | 31
	connectionOpen    amqpMethod = 10<<16 | 40
	channelOpen       amqpMethod = 20<<16 | 10
	queueDeclare      amqpMethod = 50<<16 | 10
	basicQos          amqpMethod = 60<<16 | 10
	basicConsume      amqpMethod = 60<<16 | 20
	basicPublish      amqpMethod = 60<<16 | 40
	basicDeliver      amqpMethod = 60<<16 | 60
	basicAck          amqpMethod = 60<<16 | 80
	confirmSelect     amqpMethod = 85<<16 | 10

	methodFrame, headerFrame, bodyFrame = 1, 2, 3
	frameHead, frameEnd                 = 7, 0xce
)

// short and long are AMQP's two kinds of string.
func short(s string) []byte { return append([]byte{byte(len(s))}, s...) }
func long(s string) []byte  { return append(binary.BigEndian.AppendUint32(nil, uint32(len(s))), s...) }

// frame prints a frame. Its fields are bytes, or values of a fixed size.
func (w *wire) frame(kind, channel byte, fields ...any) {
	w.out = append(w.out, kind, 0, channel, 0, 0, 0, 0)
	start := len(w.out)
	for _, field := range fields {
		w.out, _ = binary.Append(w.out, binary.BigEndian, field)
	}
	binary.BigEndian.PutUint32(w.out[start-4:], uint32(len(w.out)-start))
	w.out = append(w.out, frameEnd)
}

func (w *wire) method(m amqpMethod, fields ...any) {
	channel := byte(1)
	if m < channelOpen {
		channel = 0
	}
	w.frame(methodFrame, channel, slices.Insert(fields, 0, any(uint32(m)))...)
}

func (w *wire) call(m amqpMethod, fields ...any) {
	w.method(m, fields...)
	w.awaitMethod(m + 1)
}

func (w *wire) readFrame() []byte {
	size := int(binary.BigEndian.Uint32(w.read(frameHead)[3:]))
	return w.read(size + 1)[:size]
}

// awaitMethod reads a frame that must be this method, and returns its fields. After an error they are zeros.
func (w *wire) awaitMethod(want amqpMethod) []byte {
	frame := w.readFrame()
	if w.err == nil && amqpMethod(binary.BigEndian.Uint32(frame)) != want {
		w.err = fmt.Errorf("got the frame %q, want method %d.%d", frame, want>>16, want&0xffff)
	}
	if w.err != nil {
		return make([]byte, 16)
	}
	return frame[4:]
}

const rabbitServer = "/usr/lib/rabbitmq/bin/rabbitmq-server"

// startRabbitNodes starts a cluster that listens only on loopback, with an Erlang port mapper of its own.
func startRabbitNodes(b *testing.B, n int) (ports []int, stop func()) {
	dir, mapperPort := b.TempDir(), agenttest.FreePort(b)
	write := func(name, text string) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			b.Fatal(err)
		}
		return path
	}
	_, killMapper := spawn(b, dir, nil, "epmd", "-address", "127.0.0.1", "-port", strconv.Itoa(mapperPort))
	awaitPort(b, mapperPort)
	kills := []func(){killMapper}
	for i := range n {
		node, port := fmt.Sprint("node", i), agenttest.FreePort(b)
		settings := fmt.Sprintf(`
			listeners.tcp.default = %s
			distribution.listener.interface = 127.0.0.1
			cluster_formation.peer_discovery_backend = classic_config
			cluster_formation.classic_config.nodes.first = node0@localhost
		`, agenttest.Address(port))
		_, kill := spawn(b, dir, []string{
			"HOME=" + dir,
			fmt.Sprint("ERL_EPMD_PORT=", mapperPort),
			fmt.Sprint("RABBITMQ_DIST_PORT=", agenttest.FreePort(b)),
			"RABBITMQ_NODENAME=" + node + "@localhost",
			"RABBITMQ_CONFIG_FILE=" + write(node+".conf", settings),
			"RABBITMQ_ENABLED_PLUGINS_FILE=" + write("enabled_plugins", "[]."),
			"RABBITMQ_LOG_BASE=" + dir,
			"RABBITMQ_MNESIA_BASE=" + dir,
			"RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=-kernel inet_dist_use_interface {127,0,0,1}",
		}, rabbitServer)
		awaitPort(b, port)
		ports, kills = append(ports, port), append(kills, kill)
	}
	return ports, func() {
		for _, kill := range kills {
			kill()
		}
	}
}
