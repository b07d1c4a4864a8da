package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/lyra-mq/lyra/mailbox"
)

// DecodeMsgpack reads a message, or an array of them, in which case batch is true.
func DecodeMsgpack(data []byte, limits mailbox.Limits) (messages []*mailbox.Message, batch bool, err error) {
	if len(data) == 0 {
		return nil, false, errEmpty
	}
	if err := checkMsgpack(data); err != nil {
		return nil, false, err
	}
	dec := msgpack.NewDecoder(bytes.NewReader(data))
	if !isArray(data[0]) {
		d, err := readMessage(dec, limits, readProducerField)
		if err != nil {
			return nil, false, err
		}
		return []*mailbox.Message{d.Message}, false, nil
	}
	list := messageList{limits: limits}
	for n, _ := dec.DecodeArrayLen(); n > 0; n-- {
		d, err := readMessage(dec, limits, readProducerField)
		if err := list.add(d.Message, err); err != nil {
			return nil, true, err
		}
	}
	return list.messages, true, nil
}

// DecodeDelivery reads a message as an agent delivers it. It skips fields that it
// does not know, so that a later agent can add some. dec must read from a value
// that ReadMsgpack returned. A message_id that is not one of Lyra's gives the zero ID.
func DecodeDelivery(dec *msgpack.Decoder, limits mailbox.Limits) (mailbox.Delivery, error) {
	return readMessage(dec, limits, func(dec *msgpack.Decoder, d *mailbox.Delivery, name string) error {
		if known, err := readDeliveryField(dec, d, name); known {
			return err
		}
		return dec.Skip()
	})
}

// DecodePut is DecodeDelivery for an agent that reads a native put, which may be
// a delivery that is passed on. It refuses a field that it does not know, since
// to skip it would drop a part of the message in silence.
func DecodePut(dec *msgpack.Decoder, limits mailbox.Limits) (mailbox.Delivery, error) {
	return readMessage(dec, limits, func(dec *msgpack.Decoder, d *mailbox.Delivery, name string) error {
		if known, err := readDeliveryField(dec, d, name); known {
			return err
		}
		return errUnknownField(name)
	})
}

func isArray(code byte) bool {
	return msgpcode.IsFixedArray(code) || code == msgpcode.Array16 || code == msgpcode.Array32
}

func isMap(code byte) bool {
	return msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32
}

// isText reports whether a code begins a str or a bin. The old MessagePack has one type for both.
func isText(code byte) bool { return msgpcode.IsString(code) || msgpcode.IsBin(code) }

// peek returns the next code. It cannot fail within a value that has been walked.
func peek(dec *msgpack.Decoder) byte {
	code, _ := dec.PeekCode()
	return code
}

// readMap calls member to read each value. The error calls the map what.
func readMap(dec *msgpack.Decoder, what string, member func(name string) error) error {
	if !isMap(peek(dec)) {
		return invalid("%s must be a MessagePack map", what)
	}
	n, err := dec.DecodeMapLen()
	for ; n > 0 && err == nil; n-- {
		if !isText(peek(dec)) {
			return invalid("the keys of %s must be strings", what)
		}
		var name string
		if name, err = dec.DecodeString(); err == nil {
			err = member(name)
		}
	}
	return err
}

// fieldReader reads the value of a field that is not common to all messages.
type fieldReader func(dec *msgpack.Decoder, d *mailbox.Delivery, name string) error

// maxFields bounds the fields of a message, which are each compared with all before.
const maxFields = 128

func readMessage(dec *msgpack.Decoder, limits mailbox.Limits, readOther fieldReader) (mailbox.Delivery, error) {
	d := mailbox.Delivery{Message: new(mailbox.Message)}
	fields := make(seen, 0, 8)
	err := readMap(dec, "a message", func(name string) error {
		if len(fields) == maxFields {
			return invalid("a message has over %d fields", maxFields)
		}
		if err := fields.add(name); err != nil {
			return err
		}
		known, err := readCommonField(dec, d.Message, name, limits)
		if !known {
			err = readOther(dec, &d, name)
		}
		if _, ours := errors.AsType[*mailbox.Error](err); err != nil && !ours {
			return invalid("%s has the wrong type", name)
		}
		return err
	})
	return d, err
}

// readCommonField reads a field that any message may have. It takes nil for
// any field's zero value, as the library's methods do.
func readCommonField(dec *msgpack.Decoder, m *mailbox.Message, name string, limits mailbox.Limits) (known bool, err error) {
	switch text := textOf(m, name); {
	case text != nil:
		*text, err = dec.DecodeString()
	case name == bodyField:
		m.Body, err = readBytes(dec)
	case name == headersField:
		m.Headers, err = readHeaders(dec, limits)
	case name == timestampField:
		m.Timestamp, err = readTime(dec)
	case name == priorityField:
		n, err := DecodeInt(dec, name)
		if err != nil || n < 0 || n > maxPriority {
			return true, errPriority
		}
		m.Priority = uint8(n)
	default:
		return false, nil
	}
	return true, err
}

// readProducerField allows only an empty message_id, which Vega's clients write.
func readProducerField(dec *msgpack.Decoder, _ *mailbox.Delivery, name string) error {
	if name != idField {
		return errUnknownField(name)
	}
	id, err := dec.DecodeString()
	if id != "" {
		return errHasID
	}
	return err
}

// readDeliveryField reads a field that the agent adds to a delivery.
func readDeliveryField(dec *msgpack.Decoder, d *mailbox.Delivery, name string) (known bool, err error) {
	var text string
	switch name {
	case idField:
		if text, err = dec.DecodeString(); text != "" {
			d.ID, _ = mailbox.ParseID(text)
		}
	case receiptField:
		if text, err = dec.DecodeString(); text != "" {
			_, d.Token, _ = mailbox.ParseReceipt(text)
		}
	case deliveriesField:
		var n int64
		n, err = DecodeInt(dec, name)
		d.Deliveries = int(n)
	case keyField:
		d.Key, err = DecodeInt(dec, name)
	case topicField:
		d.Topic, err = dec.DecodeString()
	case stateField:
		text, err = dec.DecodeString()
		d.Phase = mailbox.Phase(text)
	case lastField:
		d.LastDelivery, err = dec.DecodeBool()
	case dueField:
		d.ReadyAt, err = readTime(dec)
	default:
		return false, nil
	}
	return true, err
}

// DecodeInt reads a signed integer. It refuses one above the largest int64,
// which the library would wrap to a negative number. The error calls it name.
func DecodeInt(dec *msgpack.Decoder, name string) (int64, error) {
	unsigned := peek(dec) == msgpcode.Uint64
	n, err := dec.DecodeInt64()
	if unsigned && n < 0 {
		return 0, invalid("%s is %d; the largest is %d", name, uint64(n), int64(math.MaxInt64))
	}
	return n, err
}

// readBytes reads a str or a bin. It allocates once, where the library would grow by steps.
func readBytes(dec *msgpack.Decoder) ([]byte, error) {
	n, err := dec.DecodeBytesLen()
	if err != nil || n <= 0 {
		return nil, err
	}
	b := make([]byte, n)
	return b, dec.ReadFull(b)
}

const timestampExt = -1

var errTimestamp = invalid("timestamp is in no known form")

// readTime takes every form that Vega's clients have written over the years.
func readTime(dec *msgpack.Decoder) (t time.Time, err error) {
	var b []byte
	if !msgpcode.IsExt(peek(dec)) {
		b, err = readBytes(dec)
	} else if id, n, _ := dec.DecodeExtHeader(); id != timestampExt || n != 4 && n != 8 && n != 12 {
		return t, errTimestamp
	} else {
		b = make([]byte, n)
		err = dec.ReadFull(b)
	}
	if err != nil {
		return t, errTimestamp
	}
	var nanos uint32
	switch len(b) {
	case 0:
	case 4:
		t = time.Unix(int64(binary.BigEndian.Uint32(b)), 0).UTC()
	case 8:
		packed := binary.BigEndian.Uint64(b)
		nanos = uint32(packed >> 34)
		t = time.Unix(int64(packed&(1<<34-1)), int64(nanos)).UTC()
	case 12:
		nanos = binary.BigEndian.Uint32(b)
		t = time.Unix(int64(binary.BigEndian.Uint64(b[4:])), int64(nanos)).UTC()
	case 15, 16:
		nanos, err = binary.BigEndian.Uint32(b[9:]), t.UnmarshalBinary(b)
	default:
		t, err = time.Parse(time.RFC3339, string(b))
	}
	if _, offset := t.Zone(); offset%60 != 0 { // RFC 3339 would drop the seconds, and so move the time
		t = t.UTC()
	}
	if err != nil || nanos >= uint32(time.Second) || !isPortable(t) {
		return t, errTimestamp
	}
	return t, nil
}

// EncodeDelivery is Format.EncodeMsgpack with nothing but Phase, as given. So it
// leaves out the message's group.
func EncodeDelivery(enc *msgpack.Encoder, d mailbox.Delivery, phase bool) {
	Format{Phase: phase}.EncodeMsgpack(enc, d)
}

// EncodeMsgpack writes a delivery as a map, without its empty fields. With the
// zero ID and no deliveries, it is a message as a producer writes it.
//
// enc must write to memory: errors are not reported.
func (f Format) EncodeMsgpack(enc *msgpack.Encoder, d mailbox.Delivery) {
	var buffer [10]textField
	texts := buffer[:0]
	id, topic, state := "", shownTopic(d.Message), ""
	if !d.ID.IsZero() {
		id = d.ID.String()
	}
	if f.Phase {
		state = string(d.Phase)
	}
	fixed := textFields(d.Message)
	for _, field := range append(append(texts, fixed[:]...), textField{idField, &id}, textField{topicField, &topic}, textField{stateField, &state}) {
		if *field.value != "" {
			texts = append(texts, field)
		}
	}
	numbers := [...]struct {
		name  string
		value int64
	}{{priorityField, int64(d.Priority)}, {keyField, d.Key}, {deliveriesField, int64(d.Deliveries)}}

	x := f.extensionOf(d)
	n := len(texts) + count(len(d.Headers) > 0) + count(!d.Timestamp.IsZero()) + count(len(d.Body) > 0) +
		count(x.group != "") + count(x.receipt != "") + count(x.last) + count(!x.due.IsZero())
	for _, field := range numbers {
		n += count(field.value != 0)
	}
	_ = enc.EncodeMapLen(n)
	for _, field := range texts {
		writeText(enc, field.name, *field.value)
	}
	for _, field := range numbers {
		if field.value != 0 {
			_, _ = enc.EncodeString(field.name), enc.EncodeInt(field.value)
		}
	}
	if len(d.Headers) > 0 {
		_ = enc.EncodeString(headersField)
		writeHeaders(enc, d.Headers)
	}
	f.writeTime(enc, timestampField, d.Timestamp)
	if len(d.Body) > 0 {
		_, _ = enc.EncodeString(bodyField), enc.EncodeBytes(d.Body)
	}
	writeText(enc, groupField, x.group)
	writeText(enc, receiptField, x.receipt)
	if x.last {
		_, _ = enc.EncodeString(lastField), enc.EncodeBool(true)
	}
	f.writeTime(enc, dueField, x.due)
}

// writeText writes a field, unless it is empty.
func writeText(enc *msgpack.Encoder, name, text string) {
	if text != "" {
		_, _ = enc.EncodeString(name), enc.EncodeString(text)
	}
}

// writeTime writes a field, unless it is zero. Both forms hold the time in UTC.
func (f Format) writeTime(enc *msgpack.Encoder, name string, t time.Time) {
	switch {
	case t.IsZero():
	case f.LegacyTime:
		b, _ := t.UTC().MarshalBinary() // It fails only for odd zones.
		_, _ = enc.EncodeString(name), enc.EncodeBytes(b)
	default:
		_, _ = enc.EncodeString(name), enc.EncodeTime(t)
	}
}

func count(present bool) int {
	if present {
		return 1
	}
	return 0
}
