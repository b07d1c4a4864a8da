package dbfile

import (
	"errors"
	"iter"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"google.golang.org/protobuf/encoding/protowire"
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
// A key or a value follows its length, which is a varint.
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
	key, n := protowire.ConsumeBytes(data[1:])
	if n < 0 {
		return w, nil, false
	}
	w.Key, rest = key, data[1+n:]
	switch w.Kind {
	case pebble.InternalKeyKindDelete, pebble.InternalKeyKindSingleDelete, pebble.InternalKeyKindLogData:
		return w, rest, true
	case pebble.InternalKeyKindSet, pebble.InternalKeyKindRangeDelete:
		if w.Value, n = protowire.ConsumeBytes(rest); n > 0 {
			return w, rest[n:], true
		}
	}
	return w, nil, false
}
