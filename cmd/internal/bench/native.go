package bench

import (
	"context"
	"errors"
	"time"

	"github.com/lyra-mq/lyra/binproto/client"
)

type nativeConn struct {
	acker
	client *client.Client
	name   string
}

func connectNative(ctx context.Context, target Target, name string, _ int) (Conn, error) {
	address, err := target.address(target.NativePort)
	if err != nil {
		return nil, err
	}
	c, err := client.Dial(ctx, address, client.Options{User: target.User, Password: target.Password, TLS: target.TLS})
	return nativeConn{client: c, name: name}, orOff(err)
}

func (c nativeConn) Put(ctx context.Context, body []byte) error {
	_, err := c.client.Put(ctx, c.name, client.Message{Body: body})
	return err
}

func (c nativeConn) Take(ctx context.Context, wait time.Duration) (*Message, error) {
	d, err := c.client.Take(ctx, c.name, wait)
	if errors.Is(err, client.ErrEmpty) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return &Message{d.Body, d.Ack}, nil
}

func (c nativeConn) Close() { _ = c.client.Close() }
