package taskflux

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
)

const (
	readBuffer = 8 << 10
	// maxStringBytes bounds a user name and a password, the only strings that a client sends.
	maxStringBytes = 4 << 10
)

// decoder reads the protocol's types. After an error it reads nothing more and
// returns zeros, so a packet's fields are read in a row and err is checked once.
type decoder struct {
	buffer  *bufio.Reader
	err     error
	scratch [8]byte
}

func newDecoder(r io.Reader) *decoder { return &decoder{buffer: bufio.NewReaderSize(r, readBuffer)} }

// await waits for the next packet to begin.
func (d *decoder) await() error {
	_, err := d.buffer.Peek(1)
	return err
}

func (d *decoder) fail(err error) {
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if d.err == nil {
		d.err = err
	}
}

func (d *decoder) fill(p []byte) []byte {
	if d.err == nil {
		_, err := io.ReadFull(d.buffer, p)
		d.fail(err)
	}
	if d.err != nil {
		clear(p)
	}
	return p
}

func (d *decoder) skip(n int) {
	if d.err == nil {
		_, err := d.buffer.Discard(n)
		d.fail(err)
	}
}

func (d *decoder) byte() byte     { return d.fill(d.scratch[:1])[0] }
func (d *decoder) bool() bool     { return d.byte() != 0 }
func (d *decoder) uint32() uint32 { return binary.BigEndian.Uint32(d.fill(d.scratch[:4])) }
func (d *decoder) int32() int32   { return int32(d.uint32()) }
func (d *decoder) int64() int64   { return int64(binary.BigEndian.Uint64(d.fill(d.scratch[:8]))) }

// length reads the length of a String or a Buffer, which must not be over limit.
func (d *decoder) length(what string, limit int64) int {
	n := d.int32()
	if n < 0 || int64(n) > limit {
		d.fail(faultf(badLength, "%s cannot be %d bytes long", what, n))
		return 0
	}
	return int(n)
}

func (d *decoder) string(what string) string {
	return string(d.fill(make([]byte, d.length(what, maxStringBytes))))
}

func (d *decoder) queueName() queueName { return queueName(d.fill(make([]byte, d.byte()))) }

// watch reads ahead until a read fails, and gives the reason to ended. It goes
// on past early packets: an acknowledgement that was sent ahead must not hide
// that its sender has gone.
func (d *decoder) watch(ended context.CancelCauseFunc) {
	for {
		if _, err := d.buffer.Peek(d.buffer.Buffered() + 1); err != nil {
			ended(err)
			return
		}
	}
}
