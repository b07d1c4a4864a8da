package wire

import (
	"bytes"
	"encoding/binary"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/lyra-mq/lyra/mailbox"
)

// Most frames are a put of one message that is only a body, or the reply to
// that. Both are known here by their bytes, as the encoder writes them, and skip
// the general decoder. Whatever differs, or is wrong, is left to it.
const (
	bareStart     = "\x81\xa4body"
	putStart      = "\x82\xa4Name"
	putMiddle     = "\xa8Messages\x91" + bareStart
	putReplyStart = "\x81\xaaMessageIds\x91\xd9\x24"
	idBytes       = 36
)

var emptySize = new(mailbox.Message).Size()

func isBare(d *mailbox.Delivery) bool {
	noText := d.Size() == emptySize+len(d.Body)
	return noText && len(d.Body) > 0 && d.ID.IsZero() && d.Deliveries == 0 && d.Key == 0 && d.Priority == 0 && d.Timestamp.IsZero()
}

func bareMessage(body []byte) mailbox.Delivery {
	return mailbox.Delivery{Message: &mailbox.Message{Body: bytes.Clone(body)}}
}

func (d *Decoder) fastPut(f *Fields, expected Keys) bool {
	const keys = Name | Messages
	rest, isPut := cutPrefix(d.data, putStart)
	if !isPut || expected&keys != keys {
		return false
	}
	name, rest, named := cutBytes(rest)
	rest, bare := cutPrefix(rest, putMiddle)
	body, rest, whole := cutBytes(rest)
	if !named || !bare || !whole || len(rest) > 0 || len(name) > maxNameBytes || len(body) > d.Limits.MessageBytes {
		return false
	}
	f.Has, f.Name, f.Messages = keys, d.intern(name), []mailbox.Delivery{bareMessage(body)}
	return true
}

func (d *Decoder) fastPutReply(f *Fields, expected Keys) bool {
	text, isReply := cutPrefix(d.data, putReplyStart)
	if !isReply || expected&MessageIDs == 0 || len(text) != idBytes {
		return false
	}
	f.Has, f.IDTexts = MessageIDs, []string{string(text)}
	return true
}

func cutPrefix(b []byte, prefix string) (rest []byte, found bool) {
	if len(b) < len(prefix) || string(b[:len(prefix)]) != prefix {
		return nil, false
	}
	return b[len(prefix):], true
}

// cutBytes splits off a str or a bin of under 64 KiB.
func cutBytes(b []byte) (value, rest []byte, found bool) {
	var start, length int
	switch {
	case len(b) >= 1 && msgpcode.IsFixedString(b[0]):
		start, length = 1, int(b[0]&msgpcode.FixedStrMask)
	case len(b) >= 2 && (b[0] == msgpcode.Str8 || b[0] == msgpcode.Bin8):
		start, length = 2, int(b[1])
	case len(b) >= 3 && (b[0] == msgpcode.Str16 || b[0] == msgpcode.Bin16):
		start, length = 3, int(binary.BigEndian.Uint16(b[1:]))
	default:
		return nil, nil, false
	}
	if len(b) < start+length {
		return nil, nil, false
	}
	return b[start : start+length], b[start+length:], true
}
