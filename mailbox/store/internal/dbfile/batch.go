package dbfile

import (
	"encoding/binary"
	"errors"
	"iter"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
)

// Write is one write of a batch. The Value of a range deletion is its end.
type Write struct {
	Kind       pebble.InternalKeyKind
	Key, Value []byte
}

var errMalformedBatch = errors.New("malformed batch")

// Writes returns the writes of a batch, which are parts of it. It ends with an error at
// one that is cut short, where Pebble's own reader panics, or of a kind that Lyra never writes.
//
// A batch is a header, and for each write its kind, its key and, for two kinds, a value.
func Writes(batch []byte) iter.Seq2[Write, error] {
	return func(yield func(Write, error) bool) {
		ok := len(batch) >= batchrepr.HeaderLen
		for rest := batch[min(len(batch), batchrepr.HeaderLen):]; len(rest) > 0; {
			var w Write
			if w, rest, ok = cutWrite(rest); ok && !yield(w, nil) {
				return
			}
		}
		if !ok {
			yield(Write{}, errMalformedBatch)
		}
	}
}

// cutWrite takes the first write off data, which is not empty. Unless ok, there is no rest.
func cutWrite(data []byte) (w Write, rest []byte, ok bool) {
	w.Kind = pebble.InternalKeyKind(data[0])
	w.Key, rest, ok = cutField(data[1:])
	switch w.Kind {
	case pebble.InternalKeyKindSet, pebble.InternalKeyKindRangeDelete:
		w.Value, rest, ok = cutField(rest)
	case pebble.InternalKeyKindDelete, pebble.InternalKeyKindSingleDelete, pebble.InternalKeyKindLogData:
	default:
		return w, nil, false
	}
	return w, rest, ok
}

// cutField takes a length, and that many bytes, off data.
func cutField(data []byte) (field, rest []byte, ok bool) {
	length, n := binary.Uvarint(data)
	if n <= 0 || length > uint64(len(data)-n) {
		return nil, nil, false
	}
	return data[n:][:length], data[n:][length:], true
}
