package taskflux_test

import (
	"encoding/binary"
	"testing"
	"unicode/utf8"
)

// replies reads the server's side of the source dialect, as a client would.
type replies struct {
	t    *testing.T
	rest []byte
}

func (r *replies) next(n int) (b []byte) {
	if n > len(r.rest) {
		r.t.Fatalf("a reply is cut off: %d bytes are due, and %q is left", n, r.rest)
	}
	b, r.rest = r.rest[:n], r.rest[n:]
	return b
}

func (r *replies) byte() byte { return r.next(1)[0] }
func (r *replies) int() int   { return int(binary.BigEndian.Uint32(r.next(4))) }

func (r *replies) strings(n int) {
	for range n {
		if s := r.next(r.int()); !utf8.Valid(s) {
			r.t.Fatalf("%q is not UTF-8", s)
		}
	}
}

// checkPackets fails unless output is whole packets, of which only the last may end the connection.
func checkPackets(t *testing.T, output []byte) {
	for r, last := (&replies{t, output}), false; len(r.rest) > 0; {
		switch marker := r.byte(); {
		case last:
			t.Fatalf("%q goes on after the end", output)
		case marker == 'a' || marker == 'b':
			if last = r.byte() == 0; last {
				r.strings(1)
			}
		case marker == 'e':
			r.int()
			r.strings(1)
			last = true
		case marker == 'm':
			r.strings(r.int())
			r.next(8)
		case marker == 'c':
			r.response()
		case marker != 'k':
			t.Fatalf("unknown packet %q in %q", marker, output)
		}
	}
}

func (r *replies) response() {
	switch marker := r.byte(); marker {
	case 'd':
		if r.byte() != 0 {
			r.next(8)
			r.next(r.int())
		}
	case 'c':
		r.int()
	case 'l':
		for range r.int() {
			r.next(int(r.byte()) + 4)
			r.strings(2 * r.int())
		}
	case 'x':
		r.int()
		r.strings(1)
	case 'p':
		r.next(map[int]int{1: 4, 2: 4, 3: 16}[r.int()])
	default:
		r.t.Fatalf("unknown response %q", marker)
	}
}
