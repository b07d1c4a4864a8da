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
	_ = e.enc.EncodeMapLen(bits.OnesCount64(uint64(f.Has)))
	for rest := f.Has; rest != 0; rest &= rest - 1 {
		i := bits.TrailingZeros64(uint64(rest))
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
			f.Format.EncodeMsgpack(e.enc, f.Messages[0])
		}
	case Messages:
		_ = e.enc.EncodeArrayLen(len(f.Messages))
		for _, d := range f.Messages {
			e.message(d, f.Format)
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
		if f.Token == 0 {
			e.id(f.MessageID)
		} else {
			e.text(mailbox.Delivery{ID: f.MessageID, Token: f.Token}.Receipt())
		}
	case After:
		e.id(f.After)
	case MessageIDs:
		_ = e.enc.EncodeArrayLen(len(f.MessageIDs) + len(f.IDTexts))
		for _, id := range f.MessageIDs {
			e.id(id)
		}
		for _, text := range f.IDTexts {
			e.text(text)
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
	case Features:
		writeTexts(e, f.Features)
	case IdempotencyKey:
		e.text(f.IdempotencyKey)
	case Reason:
		e.text(f.Reason)
	case Copies:
		e.number(f.Copies)
	case Moved:
		e.number(f.Moved)
	case Left:
		e.number(f.Left)
	case Codes:
		writeTexts(e, f.Codes)
	case Errors:
		writeTexts(e, f.Errors)
	}
}

func writeTexts[T ~string](e *encoder, texts []T) {
	_ = e.enc.EncodeArrayLen(len(texts))
	for _, text := range texts {
		e.text(string(text))
	}
}

func (e *encoder) message(d mailbox.Delivery, format codec.Format) {
	if isBare(&d) {
		e.b = append(e.b, bareStart...)
		_ = e.enc.EncodeBytes(d.Body)
	} else {
		format.EncodeMsgpack(e.enc, d)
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
