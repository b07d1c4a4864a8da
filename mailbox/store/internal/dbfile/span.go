package dbfile

import (
	"bytes"
	"slices"
)

// Span is the keys from From up to To, which is left out.
type Span struct{ From, To []byte }

// AllKeys holds every key that does not begin with 0xff.
var AllKeys = Span{To: []byte{0xff}}

// After returns the lowest key that is above key.
func After(key []byte) []byte { return append(slices.Clip(key), 0) }

// Contains reports whether a key is in the span.
func (s Span) Contains(key []byte) bool {
	return bytes.Compare(s.From, key) <= 0 && bytes.Compare(key, s.To) < 0
}

// Overlaps reports whether two spans have a key in common.
func (s Span) Overlaps(other Span) bool { return !s.intersect(other).empty() }

func (s Span) empty() bool { return bytes.Compare(s.From, s.To) >= 0 }

func (s Span) intersect(other Span) Span {
	if bytes.Compare(other.From, s.From) > 0 {
		s.From = other.From
	}
	if bytes.Compare(other.To, s.To) < 0 {
		s.To = other.To
	}
	return s
}

// Gap is a span in which a table's entries cannot be read.
type Gap struct {
	Span
	// Cause names the file, and says what is wrong with it.
	Cause string
}
