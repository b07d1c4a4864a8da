// Package checked decodes the MessagePack that agents send each other, so that no payload
// can make the library panic, or take more memory than the payload's own size explains.
package checked

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox/codec"
)

// keptBytes is the largest payload whose checker is kept for the next.
const keptBytes = 64 << 10

// Unmarshal decodes a payload. It first checks every length and the
// depth, because the library takes memory for whatever a payload claims.
func Unmarshal[T any](payload []byte, value *T) (err error) {
	c, _ := checkers.Get().(*checker)
	if err = c.check(payload); len(payload) <= keptBytes {
		checkers.Put(c)
	}
	if err != nil {
		return err
	}
	defer func() { // The library panics at a nil for a struct that decodes itself, such as a time.
		if cause := recover(); cause != nil {
			err = fmt.Errorf("malformed MessagePack: %v", cause)
		}
	}()
	return msgpack.Unmarshal(payload, value)
}

// checker is the memory that a check needs, which is kept for the next.
type checker struct {
	reader  bytes.Reader
	scratch []byte
}

var (
	checkers    = sync.Pool{New: func() any { return new(checker) }}
	errCutShort = errors.New("malformed MessagePack: it is cut short")
)

func (c *checker) check(payload []byte) (err error) {
	c.reader.Reset(payload)
	c.scratch, err = codec.ReadMsgpack(c.scratch[:0], &c.reader, func(size int64) error {
		if size > int64(len(payload)) {
			return errCutShort
		}
		return nil
	})
	return err
}
