package link

import (
	"bytes"
	"errors"
	"sync"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox/codec"
)

// SendValue sends plain data as MessagePack.
func SendValue[T any](c *Conn, kind Kind, value *T) {
	payload, err := msgpack.Marshal(value)
	if err != nil {
		panic(err) // plain data cannot fail
	}
	c.Send(kind, payload)
}

// ReadValue reads what SendValue sent, and skips frames of other kinds.
func ReadValue[T any](c *Conn, want Kind) (*T, error) {
	for {
		kind, payload, err := c.Read()
		if err != nil {
			return nil, err
		}
		if kind == want {
			value := new(T)
			return value, Unmarshal(payload, value)
		}
	}
}

// Unmarshal decodes a payload of MessagePack. It first checks every length and
// the depth, because the library takes memory for whatever a payload claims.
func Unmarshal[T any](payload []byte, value *T) error {
	c, _ := checkers.Get().(*checker)
	err := c.check(payload)
	if len(payload) <= bufferBytes {
		checkers.Put(c)
	}
	if err != nil {
		return err
	}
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
