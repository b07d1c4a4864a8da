package quickhttp

import (
	"bufio"
	"bytes"
	"io"
	"net/http"
	"slices"
	"testing"
)

const (
	get     = "GET / HTTP/1.1\r\nHost: h\r\n\r\n"
	sized   = "PUT / HTTP/1.0\ncontent-length: 4\n\n\r\n\r\n"
	chunked = "PUT / HTTP/1.1\r\nTransfer-Encoding: Chunked\r\n\r\n4;a=b\r\n\r\n\r\n\r\n0\r\nA: b\r\n\r\n"
	unusual = "PUT / HTTP/1.1\r\nContent-Length:\r\n 2\r\n\r\n\r\n"
)

func filtered(stream []byte, step int) (kept []byte) {
	var f framer
	for piece := range slices.Chunk(bytes.Clone(stream), step) {
		kept = append(kept, piece[:f.filter(piece)]...)
	}
	return kept
}

func TestOnlyEmptyLinesBetweenRequestsAreRemoved(t *testing.T) {
	const stream = "\r\n" + get + "\n" + sized + "\r\n\r\n" + chunked + "\r\n" + unusual + "\r\n" + get
	for step := 1; step <= len(stream); step++ {
		if got := string(filtered([]byte(stream), step)); got != get+sized+chunked+unusual+"\r\n"+get {
			t.Fatalf("in pieces of %d: %q", step, got)
		}
	}
}

// FuzzFramer checks that every request which net/http can read passes whole.
func FuzzFramer(f *testing.F) {
	f.Add([]byte(get+sized+chunked+unusual+get), uint8(3))
	for request := range seeds {
		f.Add([]byte(request+sized), uint8(200))
	}
	f.Fuzz(func(t *testing.T, stream []byte, step uint8) {
		source := bytes.NewReader(stream)
		good := 0
		for in := bufio.NewReader(source); ; good = len(stream) - source.Len() - in.Buffered() {
			r, err := http.ReadRequest(in)
			if err == nil {
				_, err = io.Copy(io.Discard, r.Body)
			}
			if err != nil {
				break
			}
		}
		if got := filtered(stream[:good], int(step)+1); !bytes.Equal(got, stream[:good]) {
			t.Fatalf("%q became %q", stream[:good], got)
		}
	})
}
