package codec

import (
	"errors"
	"io"
	"slices"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// frameDepth allows for what surrounds a header's value: a request, a
// batch, a message and its headers.
const frameDepth = MaxDepth + 4

// shape is what follows a MessagePack code.
type shape struct {
	lengthBytes int    // the size of a length after the code, if there is one
	length      uint64 // otherwise, the length
	items       uint64 // values for each unit of length; if 0, the unit is a byte
	extra       uint64 // bytes after the length that it does not count
}

func shapeOf(code byte) (s shape, ok bool) {
	switch {
	case msgpcode.IsFixedNum(code), code == msgpcode.Nil, code == msgpcode.False, code == msgpcode.True:
	case msgpcode.IsFixedMap(code):
		s = shape{length: uint64(code & msgpcode.FixedMapMask), items: 2}
	case msgpcode.IsFixedArray(code):
		s = shape{length: uint64(code & msgpcode.FixedArrayMask), items: 1}
	case msgpcode.IsFixedString(code):
		s.length = uint64(code & msgpcode.FixedStrMask)
	case code >= msgpcode.Bin8 && code <= msgpcode.Bin32:
		s.lengthBytes = 1 << (code - msgpcode.Bin8)
	case code >= msgpcode.Str8 && code <= msgpcode.Str32:
		s.lengthBytes = 1 << (code - msgpcode.Str8)
	case code >= msgpcode.Ext8 && code <= msgpcode.Ext32:
		s = shape{lengthBytes: 1 << (code - msgpcode.Ext8), extra: 1}
	case code >= msgpcode.FixExt1 && code <= msgpcode.FixExt16:
		s = shape{length: 1 << (code - msgpcode.FixExt1), extra: 1}
	case code == msgpcode.Float, code == msgpcode.Double:
		s.length = 4 << (code - msgpcode.Float)
	case code >= msgpcode.Uint8 && code <= msgpcode.Int64:
		s.length = 1 << ((code - msgpcode.Uint8) % 4)
	case code == msgpcode.Array16, code == msgpcode.Array32:
		s = shape{lengthBytes: 2 << (code - msgpcode.Array16), items: 1}
	case code == msgpcode.Map16, code == msgpcode.Map32:
		s = shape{lengthBytes: 2 << (code - msgpcode.Map16), items: 2}
	default:
		return s, false
	}
	return s, true
}

// walk passes over one MessagePack value without recursion. next must return
// the next n bytes, or an error. A value that has been walked is safe for the
// library to decode: every length in it is true, and its depth is bounded.
func walk(next func(n uint64) ([]byte, error)) error {
	var stack [frameDepth + 1]uint64
	owed := append(stack[:0], 1) // values still to come, at each depth
	for len(owed) > 0 {
		if owed[len(owed)-1] == 0 {
			owed = owed[:len(owed)-1]
			continue
		}
		owed[len(owed)-1]--
		b, err := next(1)
		if err != nil {
			return err
		}
		s, ok := shapeOf(b[0])
		if !ok {
			return invalid("malformed MessagePack: no value begins with byte 0x%02x", b[0])
		}
		if b, err = next(uint64(s.lengthBytes)); err != nil {
			return err
		}
		for _, c := range b {
			s.length = s.length<<8 | uint64(c)
		}
		if s.items == 0 {
			if _, err := next(s.length + s.extra); err != nil {
				return err
			}
		} else if owed = append(owed, s.length*s.items); len(owed) > frameDepth+1 {
			return errTooDeep
		}
	}
	return nil
}

// checkMsgpack reports whether data is exactly one well-formed value.
func checkMsgpack(data []byte) error {
	err := walk(func(n uint64) (b []byte, _ error) {
		if n > uint64(len(data)) {
			return nil, invalid("malformed MessagePack: it is cut short")
		}
		b, data = data[:n], data[n:]
		return b, nil
	})
	if err == nil && len(data) > 0 {
		return invalid("malformed MessagePack: there is more after the first value")
	}
	return err
}

// ReadMsgpack reads exactly one MessagePack value from a stream, which should be
// buffered, and appends it to b. The result is safe to decode. Before it holds
// more than it has so far, it calls allow with the new size of the value; an
// error from allow ends the read. A stream that ends early is io.ErrUnexpectedEOF.
func ReadMsgpack(b []byte, r io.Reader, allow func(size int64) error) ([]byte, error) {
	start := len(b)
	err := walk(func(n uint64) ([]byte, error) {
		if n == 0 {
			return nil, nil
		}
		if err := allow(int64(len(b)-start) + int64(n)); err != nil {
			return nil, err
		}
		end := len(b)
		b = slices.Grow(b, int(n))[:end+int(n)]
		_, err := io.ReadFull(r, b[end:])
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return b[end:], err
	})
	return b, err
}
