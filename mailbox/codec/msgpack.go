package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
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
		d, err := readMessage(dec, limits, false)
		if err != nil {
			return nil, false, err
		}
		return []*mailbox.Message{d.Message}, false, nil
	}
	list := messageList{limits: limits}
	for n, _ := dec.DecodeArrayLen(); n > 0; n-- {
		d, err := readMessage(dec, limits, false)
		if err := list.add(d.Message, err); err != nil {
			return nil, true, err
		}
	}
	return list.messages, true, nil
}

// DecodeDelivery reads a message that may have the fields which the agent adds
// to a delivery. dec must read from a value that ReadMsgpack returned.
// A message_id that is not one of Lyra's gives the zero ID.
func DecodeDelivery(dec *msgpack.Decoder, limits mailbox.Limits) (mailbox.Delivery, error) {
	return readMessage(dec, limits, true)
}

func isArray(code byte) bool {
	return msgpcode.IsFixedArray(code) || code == msgpcode.Array16 || code == msgpcode.Array32
}

func isMap(code byte) bool {
	return msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32
}

// isText is true of bin too: the old MessagePack has one type for both.
func isText(code byte) bool { return msgpcode.IsString(code) || msgpcode.IsBin(code) }

// peek cannot fail within a value that has been walked.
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

func readMessage(dec *msgpack.Decoder, limits mailbox.Limits, delivered bool) (mailbox.Delivery, error) {
	d := mailbox.Delivery{Message: new(mailbox.Message)}
	fields := make(seen, 0, 8)
	err := readMap(dec, "a message", func(name string) error {
		if err := fields.add(name); err != nil {
			return err
		}
		err := readField(dec, &d, name, limits, delivered)
		if _, ours := errors.AsType[*mailbox.Error](err); err != nil && !ours {
			return invalid("%s has the wrong type", name)
		}
		return err
	})
	return d, err
}

// readField takes nil for any field's zero value, as the library's methods do.
func readField(dec *msgpack.Decoder, d *mailbox.Delivery, name string, limits mailbox.Limits, delivered bool) (err error) {
	switch text := textOf(d.Message, name); {
	case text != nil:
		*text, err = dec.DecodeString()
	case name == bodyField:
		d.Body, err = readBytes(dec)
	case name == headersField:
		d.Headers, err = readHeaders(dec, limits)
	case name == timestampField:
		d.Timestamp, err = readTime(dec)
	case name == priorityField:
		n, err := dec.DecodeInt64()
		if err != nil || n < 0 || n > maxPriority {
			return errPriority
		}
		d.Priority = uint8(n)
	case name == idField:
		var id string
		if id, err = dec.DecodeString(); id != "" && !delivered {
			return errHasID
		} else if id != "" {
			d.ID, _ = mailbox.ParseID(id)
		}
	case name == deliveriesField && delivered:
		d.Deliveries, err = dec.DecodeInt()
	case name == keyField && delivered:
		d.Key, err = dec.DecodeInt64()
	case name == topicField && delivered:
		d.Topic, err = dec.DecodeString()
	case name == stateField && delivered:
		var phase string
		phase, err = dec.DecodeString()
		d.Phase = mailbox.Phase(phase)
	default:
		return errUnknownField(name)
	}
	return err
}

// readBytes allocates once, where the library would grow by steps.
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

// EncodeDelivery writes a delivery as a map, without its empty fields. With the
// zero ID and no deliveries, it is a message as a producer writes it. With
// phase, it says whether the message is ready, leased or delayed.
//
// enc must write to memory: errors are not reported.
func EncodeDelivery(enc *msgpack.Encoder, d mailbox.Delivery, phase bool) {
	var room [10]textField
	texts := room[:0]
	id, topic, state := "", shownTopic(d.Message), ""
	if !d.ID.IsZero() {
		id = d.ID.String()
	}
	if phase {
		state = string(d.Phase)
	}
	fixed := textFields(d.Message)
	for _, f := range append(append(texts, fixed[:]...), textField{idField, &id}, textField{topicField, &topic}, textField{stateField, &state}) {
		if *f.value != "" {
			texts = append(texts, f)
		}
	}
	numbers := [...]struct {
		name  string
		value int64
	}{{priorityField, int64(d.Priority)}, {keyField, d.Key}, {deliveriesField, int64(d.Deliveries)}}

	n := len(texts) + count(len(d.Headers) > 0) + count(!d.Timestamp.IsZero()) + count(len(d.Body) > 0)
	for _, f := range numbers {
		n += count(f.value != 0)
	}
	_ = enc.EncodeMapLen(n)
	for _, f := range texts {
		_, _ = enc.EncodeString(f.name), enc.EncodeString(*f.value)
	}
	for _, f := range numbers {
		if f.value != 0 {
			_, _ = enc.EncodeString(f.name), enc.EncodeInt(f.value)
		}
	}
	if len(d.Headers) > 0 {
		_ = enc.EncodeString(headersField)
		writeHeaders(enc, d.Headers)
	}
	if !d.Timestamp.IsZero() {
		_, _ = enc.EncodeString(timestampField), enc.EncodeTime(d.Timestamp)
	}
	if len(d.Body) > 0 {
		_, _ = enc.EncodeString(bodyField), enc.EncodeBytes(d.Body)
	}
}

func count(present bool) int {
	if present {
		return 1
	}
	return 0
}
