package protocol

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/checked"
)

// Append appends a request, a reply or a catalog's entry as it is sent.
func Append[T Request | Reply | Entry | mailbox.Settings](b []byte, value *T) []byte {
	out := bytes.NewBuffer(b)
	encoder := msgpack.GetEncoder()
	defer msgpack.PutEncoder(encoder)
	encoder.Reset(out)
	encoder.UseCompactInts(true)
	if err := encoder.Encode(value); err != nil {
		panic(err) // all of these are plain data
	}
	return out.Bytes()
}

// Parse undoes Append.
func Parse[T Request | Reply | Entry](payload []byte) (*T, error) {
	value := new(T)
	return value, checked.Unmarshal(payload, value)
}

// SameSettings compares what settings say, where == would compare their pointers.
func SameSettings(a, b *mailbox.Settings) bool { return bytes.Equal(Append(nil, a), Append(nil, b)) }

// The three lists below are each sent as one string of bytes, because reflection
// would cost more than all else that is done with a message.

// IDs is sent as 16 bytes for each.
type IDs []mailbox.ID

// EncodeMsgpack implements msgpack.CustomEncoder.
func (ids IDs) EncodeMsgpack(encoder *msgpack.Encoder) error {
	b := make([]byte, 0, len(ids)*len(mailbox.ID{}))
	for _, id := range ids {
		b = append(b, id[:]...)
	}
	return encoder.EncodeBytes(b)
}

// DecodeMsgpack implements msgpack.CustomDecoder.
func (ids *IDs) DecodeMsgpack(decoder *msgpack.Decoder) error {
	return decodeList(decoder, false, func(r *reader) { *ids = append(*ids, r.id()) })
}

// Messages is sent as the sender's wall clock, and then each message's length and stored form.
type Messages []*mailbox.Message

// EncodeMsgpack implements msgpack.CustomEncoder.
func (ms Messages) EncodeMsgpack(encoder *msgpack.Encoder) error {
	size := 0
	for _, m := range ms {
		size += m.Size()
	}
	b := appendTime(make([]byte, 0, size), time.Now())
	for _, m := range ms {
		b = appendMessage(b, m)
	}
	return encoder.EncodeBytes(b)
}

// DecodeMsgpack implements msgpack.CustomDecoder. A delay keeps its length though the two wall clocks disagree.
func (ms *Messages) DecodeMsgpack(decoder *msgpack.Decoder) error {
	return decodeList(decoder, true, func(r *reader) {
		m := r.message()
		if m == nil {
			r.fail()
			return
		}
		m.NotBefore = r.shift(m.NotBefore)
		*ms = append(*ms, m)
	})
}

// Deliveries is sent as the sender's wall clock, and then each delivery's fields.
type Deliveries []mailbox.Delivery

// EncodeMsgpack implements msgpack.CustomEncoder.
func (ds Deliveries) EncodeMsgpack(encoder *msgpack.Encoder) error {
	const fieldBytes = 80
	size := 0
	for _, d := range ds {
		if size += fieldBytes; d.Message != nil {
			size += d.Size()
		}
	}
	b := appendTime(make([]byte, 0, size), time.Now())
	for _, d := range ds {
		count := uint64(d.Deliveries) << 1
		if d.LastDelivery {
			count++
		}
		b = binary.AppendUvarint(binary.AppendUvarint(append(b, d.ID[:]...), count), d.Token)
		b = append(binary.AppendUvarint(b, uint64(len(d.Phase))), d.Phase...)
		for _, t := range [...]time.Time{d.PutAt, d.ReadyAt, d.Deadline, d.FirstDeliveredAt} {
			b = appendTime(b, t)
		}
		b = appendMessage(b, d.Message)
	}
	return encoder.EncodeBytes(b)
}

// DecodeMsgpack implements msgpack.CustomDecoder. The times are put on this agent's wall clock.
func (ds *Deliveries) DecodeMsgpack(decoder *msgpack.Decoder) error {
	return decodeList(decoder, true, func(r *reader) {
		d := mailbox.Delivery{ID: r.id()}
		count := r.number()
		d.Deliveries, d.LastDelivery, d.Token = int(count>>1), count&1 == 1, r.number()
		d.Phase = mailbox.Phase(r.bytes(r.number()))
		for _, t := range [...]*time.Time{&d.PutAt, &d.ReadyAt, &d.Deadline, &d.FirstDeliveredAt} {
			*t = r.shift(r.time())
		}
		d.Message = r.message()
		*ds = append(*ds, d)
	})
}

// appendTime writes nanoseconds plus one, then Unix seconds; or only 0, for the zero time.
func appendTime(b []byte, t time.Time) []byte {
	if t.IsZero() {
		return append(b, 0)
	}
	return binary.AppendUvarint(binary.AppendUvarint(b, uint64(t.Nanosecond())+1), uint64(t.Unix()))
}

// appendMessage writes a 4-byte length, which is 0 for nil.
func appendMessage(b []byte, m *mailbox.Message) []byte {
	start := len(b)
	if b = append(b, 0, 0, 0, 0); m != nil {
		b = store.AppendMessage(b, m)
		binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-4))
	}
	return b
}

var errMalformed = errors.New("malformed list")

// maxSkew is the difference between wall clocks that is left alone, since it may be only time on the way.
const maxSkew = time.Second

// reader reads a list. After one bad read it is broken, and reads zeros.
type reader struct {
	rest   []byte
	broken bool
	skew   time.Duration
}

func decodeList(decoder *msgpack.Decoder, hasClock bool, item func(*reader)) error {
	b, err := decoder.DecodeBytes()
	if err != nil || len(b) == 0 {
		return err
	}
	r := &reader{rest: b}
	if hasClock {
		if skew := time.Since(r.time()); skew.Abs() > maxSkew {
			r.skew = skew
		}
	}
	for len(r.rest) > 0 {
		item(r)
	}
	if r.broken {
		return errMalformed
	}
	return nil
}

func (r *reader) fail() { r.rest, r.broken = nil, true }

func (r *reader) bytes(n uint64) []byte {
	if n > uint64(len(r.rest)) {
		r.fail()
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) number() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

func (r *reader) id() (id mailbox.ID) {
	copy(id[:], r.bytes(uint64(len(id))))
	return id
}

func (r *reader) time() time.Time {
	nanoseconds := r.number()
	if nanoseconds == 0 {
		return time.Time{}
	}
	return time.Unix(int64(r.number()), int64(nanoseconds-1)).UTC()
}

func (r *reader) shift(t time.Time) time.Time {
	if t.IsZero() {
		return t
	}
	return t.Add(r.skew)
}

func (r *reader) message() *mailbox.Message {
	var length [4]byte
	copy(length[:], r.bytes(4))
	contents := r.bytes(uint64(binary.BigEndian.Uint32(length[:])))
	if len(contents) == 0 {
		return nil
	}
	m, err := store.ParseMessage(contents)
	if err != nil {
		r.fail()
	}
	return m
}
