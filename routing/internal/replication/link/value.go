package link

import (
	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/routing/internal/checked"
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
			return value, checked.Unmarshal(payload, value)
		}
	}
}
