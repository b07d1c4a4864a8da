package wire

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"math/bits"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// encoder appends frames to memory, where writing cannot fail.
type encoder struct {
	b   []byte
	enc *msgpack.Encoder
}

func (e *encoder) Write(p []byte) (int, error) {
	e.b = append(e.b, p...)
	return len(p), nil
}

func (e *encoder) WriteByte(c byte) error {
	e.b = append(e.b, c)
	return nil
}

// frame leaves out a map that has no keys.
func (e *encoder) frame(t Type, id uint32, f *Fields) {
	if e.enc == nil {
		e.enc = msgpack.NewEncoder(e)
	}
	if e.b = append(e.b, byte(t)); !t.IsVega() {
		e.b = append(binary.BigEndian.AppendUint32(e.b, id), 0, 0, 0, 0)
	}
	if f == nil || f.Has == 0 {
		return
	}
	start := len(e.b)
	_ = e.enc.EncodeMapLen(bits.OnesCount32(uint32(f.Has)))
	for rest := f.Has; rest != 0; rest &= rest - 1 {
		i := bits.TrailingZeros32(uint32(rest))
		e.text(keyNames[i])
		e.value(1<<i, f)
	}
	if !t.IsVega() {
		binary.BigEndian.PutUint32(e.b[start-4:], uint32(len(e.b)-start))
	}
}

func (e *encoder) value(key Keys, f *Fields) {
	switch key {
	case Name:
		e.text(f.Name)
	case User:
		e.text(f.User)
	case Password:
		e.text(f.Password)
	case Settings:
		e.settings(f.Settings)
	case Message:
		if len(f.Messages) == 0 {
			_ = e.enc.EncodeNil()
		} else {
			codec.EncodeDelivery(e.enc, f.Messages[0], false)
		}
	case Messages:
		_ = e.enc.EncodeArrayLen(len(f.Messages))
		for _, d := range f.Messages {
			e.message(d)
		}
	case Topics:
		_ = e.enc.EncodeArrayLen(len(f.Messages))
		for _, d := range f.Messages {
			e.text(d.Topic)
		}
	case Delays:
		_ = e.enc.EncodeArrayLen(len(f.Delays))
		for _, d := range f.Delays {
			e.text(d.String())
		}
	case Everywhere:
		_ = e.enc.EncodeBool(f.Everywhere)
	case MessageID:
		e.id(f.MessageID)
	case MessageIDs:
		_ = e.enc.EncodeArrayLen(len(f.MessageIDs))
		for _, id := range f.MessageIDs {
			e.id(id)
		}
	case Queued:
		_ = e.enc.EncodeBool(f.Queued)
	case Delivery:
		e.number(f.Delivery)
	case Max:
		e.number(f.Max)
	case Count:
		e.number(f.Count)
	case InFlight:
		e.number(f.InFlight)
	case Duration, Wait:
		e.text(f.Wait.String())
	case Delay:
		e.text(f.Delay.String())
	case Lease:
		e.text(f.Lease.String())
	case Code:
		e.text(f.Code)
	case Error:
		e.text(f.Error)
	}
}

func (e *encoder) message(d mailbox.Delivery) {
	if isBare(&d) {
		e.b = append(e.b, bareStart...)
		_ = e.enc.EncodeBytes(d.Body)
	} else {
		codec.EncodeDelivery(e.enc, d, false)
	}
}

func (e *encoder) text(s string) {
	if len(s) > int(msgpcode.FixedStrMask) {
		_ = e.enc.EncodeString(s)
		return
	}
	e.b = append(append(e.b, msgpcode.FixedStrLow|byte(len(s))), s...)
}

func (e *encoder) number(n int) { _ = e.enc.EncodeInt(int64(n)) }

func (e *encoder) id(id mailbox.ID) {
	e.b = id.Append(append(e.b, msgpcode.Str8, idBytes))
}

// settings writes a flat JSON object as a map.
func (e *encoder) settings(object json.RawMessage) {
	var members map[string]any // JSON values
	dec := json.NewDecoder(bytes.NewReader(object))
	dec.UseNumber()
	_ = dec.Decode(&members)
	for name, value := range members {
		if n, ok := value.(json.Number); ok {
			members[name], _ = n.Int64()
		}
	}
	_ = e.enc.EncodeMapSorted(members)
}
