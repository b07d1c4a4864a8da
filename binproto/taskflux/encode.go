package taskflux

import (
	"bufio"
	"encoding/binary"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

// encoder writes the server's packets. A write error is kept for flush.
type encoder struct {
	buffer  *bufio.Writer
	dialect Dialect
	scratch [8]byte
}

func newEncoder(w io.Writer, dialect Dialect) *encoder {
	return &encoder{buffer: bufio.NewWriter(w), dialect: dialect}
}

func (e *encoder) flush() error { return e.buffer.Flush() }

func (e *encoder) bytes(p ...byte) { _, _ = e.buffer.Write(p) }
func (e *encoder) int64(n int64)   { e.bytes(binary.BigEndian.AppendUint64(e.scratch[:0], uint64(n))...) }

func (e *encoder) int32(n int64) {
	e.bytes(binary.BigEndian.AppendUint32(e.scratch[:0], uint32(clamp(n)))...)
}

// clamp is for counts and settings, which other protocols let grow beyond an Int32.
func clamp(n int64) int64 { return min(n, math.MaxInt32) }

func (e *encoder) string(s string) {
	s = strings.ToValidUTF8(s, "?")
	e.int32(int64(len(s)))
	_, _ = e.buffer.WriteString(s)
}

// refusal ends a step of the handshake with a no.
func (e *encoder) refusal(packet byte, reason string) {
	e.bytes(packet, 0)
	e.string(reason)
}

func (e *encoder) fault(f *fault) {
	e.bytes(faultPacket)
	e.int32(int64(f.code))
	e.string(f.text)
}

// cluster describes a cluster of one, because a client talks only to its own agent.
func (e *encoder) cluster(address string) {
	e.bytes(clusterPacket)
	e.int32(1)
	e.string(address)
	e.int32(0) // the leader
	e.int32(0) // this node
}

func (e *encoder) noRecord() { e.bytes(responsePacket, dequeueResponse, 0) }

func (e *encoder) record(d mailbox.Delivery) {
	e.bytes(responsePacket, dequeueResponse, 1)
	if e.dialect == DotNet {
		e.int64(int64(d.ID.Seq()))
	}
	e.int64(d.Key)
	e.int32(int64(len(d.Body)))
	e.bytes(d.Body...)
}

func (e *encoder) count(n int) {
	e.bytes(responsePacket, countResponse)
	e.int32(int64(n))
}

// listed is one queue of a list.
type listed struct {
	name                      queueName
	ready                     int
	maxMessages, maxBodyBytes *int64
	keyRange                  *mailbox.KeyRange
}

func (e *encoder) list(queues []listed) {
	e.bytes(responsePacket, listResponse)
	e.int32(int64(len(queues)))
	for _, q := range queues {
		e.bytes(byte(len(q.name)))
		_, _ = e.buffer.WriteString(string(q.name))
		e.int32(int64(q.ready))
		policies := q.policies()
		e.int32(int64(len(policies) / 2))
		for _, s := range policies {
			e.string(s)
		}
	}
}

// policies returns names and values in turn.
func (q listed) policies() (policies []string) {
	text := func(n int64) string { return strconv.FormatInt(n, 10) }
	if q.maxMessages != nil {
		policies = append(policies, "max-queue-size", text(clamp(*q.maxMessages)))
	}
	if q.maxBodyBytes != nil {
		policies = append(policies, "max-payload-size", text(clamp(*q.maxBodyBytes)))
	}
	if r := q.keyRange; r != nil {
		policies = append(policies, "priority-range", text(r.Min)+" "+text(r.Max))
	}
	return policies
}
