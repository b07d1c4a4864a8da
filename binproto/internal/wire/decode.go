package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"math"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

const (
	// keptBytes is the largest buffer that is kept for the next frame.
	keptBytes = 64 << 10
	// maxSettingsBytes is checked before the library builds a value of each byte.
	maxSettingsBytes = 16 << 10
	// maxNameBytes keeps what cannot be a name from being remembered as one.
	maxNameBytes = 255
)

var (
	errLength = mailbox.ErrInvalid.With("the frame's length is not that of one MessagePack value")
	errType   = errors.New("wrong type")
)

// Decoder reads the maps of one stream's frames. What it returns does not point
// into its buffer.
type Decoder struct {
	// Limits bound the messages in a map.
	Limits mailbox.Limits
	// Lenient skips keys and message fields that are not expected. A client is
	// lenient, so that replies can grow. The agent is not, so that it never ignores
	// part of a request.
	Lenient bool

	data   []byte
	walked bool // data is known to be one value, with true lengths
	at     bytes.Reader
	dec    *msgpack.Decoder
	name   string // the last one, which the next is likely to repeat
}

// ReadValue reads the map of one of Vega's frames: see codec.ReadMsgpack for
// allow. After an error, the next frame cannot be found.
func (d *Decoder) ReadValue(r io.Reader, allow func(size int64) error) (err error) {
	d.data, err = codec.ReadMsgpack(d.data[:0], r, allow)
	d.walked = true
	return err
}

// ReadLength reads the map of one of Lyra's frames. The caller has checked the length.
func (d *Decoder) ReadLength(r io.Reader, length int) error {
	d.data, d.walked = slices.Grow(d.data[:0], length)[:length], false
	_, err := io.ReadFull(r, d.data)
	return err
}

// Decode fills in f from the map that was just read, which may have these keys.
func (d *Decoder) Decode(f *Fields, expected Keys) (err error) {
	if *f = (Fields{}); len(d.data) > 0 && !d.fastPut(f, expected) && !d.fastPutReply(f, expected) {
		if err = d.walk(); err == nil {
			err = d.members(f, expected)
		}
	}
	if cap(d.data) > keptBytes {
		d.data, d.dec = nil, nil // the library has a buffer too
		d.at.Reset(nil)
	}
	return err
}

// walk checks the value's lengths and nesting, which makes it safe to decode. The
// check copies the value onto itself, so it allocates nothing.
func (d *Decoder) walk() error {
	if d.walked {
		return nil
	}
	d.at.Reset(d.data)
	walked, err := codec.ReadMsgpack(d.data[:0], &d.at, func(size int64) error {
		if size > int64(len(d.data)) {
			return errLength
		}
		return nil
	})
	if err == nil && len(walked) < len(d.data) {
		return errLength
	}
	return err
}

func (d *Decoder) members(f *Fields, expected Keys) error {
	if code := d.data[0]; !msgpcode.IsFixedMap(code) && code != msgpcode.Map16 && code != msgpcode.Map32 {
		return mailbox.ErrInvalid.With("a request must be a MessagePack map")
	}
	if d.at.Reset(d.data); d.dec == nil {
		d.dec = msgpack.NewDecoder(&d.at)
	}
	n, err := d.dec.DecodeMapLen()
	for seen := Keys(0); n > 0 && err == nil; n-- {
		name, nameErr := d.bytes()
		key := keyOf(name) & expected
		switch {
		case nameErr != nil:
			err = mailbox.ErrInvalid.With("the keys of a request must be strings")
		case key == 0 && !d.Lenient:
			err = mailbox.ErrInvalid.With("unknown key %.64q", name)
		case key&seen != 0:
			err = mailbox.ErrInvalid.With("key %q comes twice", name)
		case key == 0 || d.nextIsNil():
			err = d.dec.Skip()
		default:
			f.Has |= key
			if err = d.value(key, f); err != nil && mailbox.CodeOf(err) == mailbox.ErrInternal {
				err = mailbox.ErrInvalid.With("%s has the wrong type", name)
			}
		}
		seen |= key
	}
	return err
}

func keyOf(name []byte) Keys {
	for i := range keyNames {
		if keyNames[i] == string(name) {
			return 1 << i
		}
	}
	return 0
}

func (d *Decoder) nextIsNil() bool {
	code, _ := d.dec.PeekCode()
	return code == msgpcode.Nil
}

func (d *Decoder) value(key Keys, f *Fields) (err error) {
	switch key {
	case Name:
		f.Name, err = d.mailboxName()
	case User:
		f.User, err = d.dec.DecodeString()
	case Password:
		f.Password, err = d.dec.DecodeString()
	case Settings:
		f.Settings, err = d.settings()
	case Message:
		f.Messages, err = d.messages(1)
	case Messages:
		var n int
		if n, err = d.arrayLength(); err == nil {
			f.Messages, err = d.messages(n)
		}
	case Topics:
		err = d.topics(f.Messages)
	case Delays:
		f.Delays, err = array(d, func(d *Decoder) (time.Duration, error) { return d.duration("a delay") })
	case Everywhere:
		f.Everywhere, err = d.dec.DecodeBool()
	case MessageID:
		f.MessageID, f.Token, err = d.receipt()
	case After:
		f.After, _, err = d.receipt()
	case MessageIDs:
		f.IDTexts, err = array(d, readText[string])
	case Queued:
		f.Queued, err = d.dec.DecodeBool()
	case Delivery:
		f.Delivery, err = d.number("Delivery")
	case Max:
		f.Max, err = d.number("Max")
	case Count:
		f.Count, err = d.number("Count")
	case InFlight:
		f.InFlight, err = d.number("InFlight")
	case Duration:
		f.Wait, err = d.vegaDuration()
	case Wait:
		f.Wait, err = d.duration("Wait")
	case Delay:
		f.Delay, err = d.duration("Delay")
	case Lease:
		f.Lease, err = d.duration("Lease")
	case Code:
		f.Code, err = d.dec.DecodeString()
	case Error:
		f.Error, err = d.dec.DecodeString()
	case Features:
		f.Features, err = array(d, readText[Feature])
	case IdempotencyKey:
		f.IdempotencyKey, err = d.dec.DecodeString()
	case Reason:
		f.Reason, err = d.dec.DecodeString()
	case Copies:
		f.Copies, err = d.number("Copies")
	case Moved:
		f.Moved, err = d.number("Moved")
	case Left:
		f.Left, err = d.number("Left")
	case Codes:
		f.Codes, err = array(d, readText[string])
	case Errors:
		f.Errors, err = array(d, readText[string])
	}
	return err
}

func readText[T ~string](d *Decoder) (T, error) {
	text, err := d.dec.DecodeString()
	return T(text), err
}

// bytes returns a str or a bin where it lies in the buffer.
func (d *Decoder) bytes() ([]byte, error) {
	n, err := d.dec.DecodeBytesLen()
	if err != nil || n < 0 {
		return nil, errType
	}
	end, err := d.at.Seek(int64(n), io.SeekCurrent)
	return d.data[int(end)-n : end], err
}

func (d *Decoder) mailboxName() (string, error) {
	b, err := d.bytes()
	if len(b) > maxNameBytes {
		return "", mailbox.CheckWord("mailbox name", string(b))
	}
	return d.intern(b), err
}

func (d *Decoder) intern(name []byte) string {
	if d.name != string(name) {
		d.name = string(name)
	}
	return d.name
}

// receipt reads a receipt or a plain ID. Any other text gives zeros.
func (d *Decoder) receipt() (mailbox.ID, uint64, error) {
	b, err := d.bytes()
	id, token, malformed := mailbox.ParseReceipt(string(b))
	if malformed != nil {
		return mailbox.ID{}, 0, err
	}
	return id, token, err
}

func (d *Decoder) number(name string) (int, error) {
	n, err := codec.DecodeInt(d.dec, name)
	if err != nil || n < 0 || n > math.MaxInt32 {
		return 0, mailbox.ErrInvalid.With("%s must be a whole number from 0 to %d", name, math.MaxInt32)
	}
	return int(n), nil
}

func (d *Decoder) duration(name string) (time.Duration, error) {
	b, err := d.bytes()
	if err != nil {
		return 0, err
	}
	return codec.ParseDuration(name, string(b))
}

// vegaDuration takes whatever a time.Duration prints as: a program that works
// out what is left of its deadline sends a negative one when it is late.
func (d *Decoder) vegaDuration() (time.Duration, error) {
	b, err := d.bytes()
	if err != nil {
		return 0, err
	}
	if wait, err := time.ParseDuration(string(b)); err == nil {
		return max(wait, 0), nil
	}
	return codec.ParseDuration("Duration", string(b))
}

func (d *Decoder) arrayLength() (int, error) {
	n, err := d.dec.DecodeArrayLen()
	if err != nil {
		return 0, err
	}
	return n, d.Limits.CheckCount(n)
}

func array[T any](d *Decoder, item func(*Decoder) (T, error)) ([]T, error) {
	n, err := d.arrayLength()
	if err != nil {
		return nil, err
	}
	items := make([]T, n)
	for i := 0; i < n && err == nil; i++ {
		items[i], err = item(d)
	}
	return items, err
}

func (d *Decoder) messages(n int) ([]mailbox.Delivery, error) {
	messages, left := make([]mailbox.Delivery, n), d.Limits.BatchBytes()
	for i := range messages {
		var err error
		if messages[i], err = d.message(); err != nil {
			if e, ok := errors.AsType[*mailbox.Error](err); ok && n > 1 {
				err = e.Code.With("message %d of the batch: %s", i+1, e.Cause)
			}
			return nil, err
		}
		if left -= messages[i].Size(); left < 0 {
			return nil, mailbox.ErrTooLarge.With("the messages take over %d bytes", d.Limits.BatchBytes())
		}
	}
	return messages, nil
}

func (d *Decoder) message() (mailbox.Delivery, error) {
	rest := d.data[len(d.data)-d.at.Len():]
	after, bare := cutPrefix(rest, bareStart)
	body, after, whole := cutBytes(after)
	switch {
	case bare && whole:
		_, err := d.at.Seek(-int64(len(after)), io.SeekEnd)
		return bareMessage(body), err
	case d.Lenient:
		return codec.DecodeDelivery(d.dec, d.Limits)
	}
	return codec.DecodePut(d.dec, d.Limits)
}

func (d *Decoder) topics(messages []mailbox.Delivery) error {
	n, err := d.arrayLength()
	if n != len(messages) {
		return errType
	}
	for i := 0; i < n && err == nil; i++ {
		messages[i].Topic, err = d.dec.DecodeString()
	}
	return err
}

func (d *Decoder) settings() (json.RawMessage, error) {
	if len(d.data) > maxSettingsBytes {
		return nil, mailbox.ErrTooLarge.With("a request with settings takes at most %d bytes", maxSettingsBytes)
	}
	d.dec.UseLooseInterfaceDecoding(true) // bin is text, as everywhere in this protocol
	defer d.dec.UseLooseInterfaceDecoding(false)
	members, err := d.dec.DecodeMap()
	if err != nil {
		return nil, err
	}
	for name, value := range members {
		if text, ok := value.(string); ok && !utf8.ValidString(text) { // JSON would replace the bad bytes.
			return nil, mailbox.ErrInvalid.With("setting %.64q is not UTF-8", name)
		}
	}
	return json.Marshal(members)
}
