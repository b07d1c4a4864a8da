package lineproto

import (
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

const (
	// writeBytes ends a write early. Many consumers may be owed the same large
	// message, which must not be copied for all of them at once.
	writeBytes = 768 << 10
	// keptBuffer is the largest buffer that is used again.
	keptBuffer = 1 << 20
	// resetTime is how long the host of a client that has gone gets to say so.
	resetTime = 250 * time.Millisecond
)

// buffers are shared, so that an idle connection holds none.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// run is the writer. All that has gathered during one write is the next.
func (o *output) run() {
	var text []byte
	var batches []batch
	for {
		o.mu.Lock()
		for !o.hasWork() && (!o.closing || len(o.replies) > 0) {
			o.work.Wait()
		}
		if !o.hasWork() {
			o.mu.Unlock()
			return
		}
		text, o.text = o.text, text[:0]
		batches, o.batches = o.batches, batches[:0]
		for _, p := range batches {
			p.consumer.writing = true
		}
		o.space.Signal()
		o.mu.Unlock()

		acking := slices.ContainsFunc(batches, batch.ackedByWriting)
		closed := acking && o.connection.peerClosed()
		err := o.write(text, batches)
		if err == nil && (closed || acking && o.connection.hungUp.Load()) {
			err = checkStillReading(socketOf(o.connection.conn))
		}
		for _, p := range batches {
			p.written(err)
		}
		if len(batches) > 0 || err != nil {
			o.wrote(batches, err)
		}
		if clear(batches); cap(text) > readBuffer {
			text = nil
		}
	}
}

func (o *output) write(text []byte, batches []batch) error {
	if len(batches) == 0 {
		_, err := o.connection.conn.Write(text)
		return err
	}
	pooled, _ := buffers.Get().(*[]byte)
	b, at := (*pooled)[:0], 0
	for _, p := range batches {
		b, at = append(b, text[at:p.at]...), p.at
		p.consumer.aboutToWrite(p.Deliveries)
		for _, d := range p.Deliveries {
			var err error
			if d.Message == nil {
				b, err = p.consumer.writeFromDisk(b, d)
			} else if b, err = o.connection.flushOver(writeBytes, b); err == nil {
				b = p.consumer.appendMessage(b, d)
			}
			if err != nil {
				return err
			}
		}
	}
	b = append(b, text[at:]...)
	_, err := o.connection.conn.Write(b)
	if cap(b) <= keptBuffer {
		*pooled = b
		buffers.Put(pooled)
	}
	return err
}

// flushOver writes b and empties it, if it has reached a size.
func (c *connection) flushOver(size int, b []byte) ([]byte, error) {
	if len(b) < size {
		return b, nil
	}
	_, err := c.conn.Write(b)
	return b[:0], err
}

func (p batch) ackedByWriting() bool { return !p.consumer.manualAck }

// socketOf returns the connection beneath TLS, or else conn itself.
func socketOf(conn net.Conn) net.Conn {
	if secure, ok := conn.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return conn
}

// peerClosed sees a hang-up that the reader has not come to, if the listener can tell.
func (c *connection) peerClosed() bool {
	socket, ok := socketOf(c.conn).(interface{ PeerClosed() bool })
	return ok && socket.PeerClosed()
}

// checkStillReading follows a write to a client that has closed its side. The
// write succeeds whether or not anyone is left to read it. If nobody is, a
// reset comes back, and fails the next write, even one of nothing.
func checkStillReading(conn net.Conn) error {
	time.Sleep(resetTime)
	_, err := conn.Write(nil)
	return err
}

// wrote ends a write. After a failed one the reader goes on: what the client
// sent before it went still takes effect.
func (o *output) wrote(batches []batch, err error) {
	var waiting []func()
	o.mu.Lock()
	for _, p := range batches {
		k := p.consumer
		waiting = append(waiting, k.afterward...)
		k.writing, k.afterward = false, nil
	}
	if err != nil {
		o.fail()
	}
	o.mu.Unlock()
	for _, f := range waiting {
		f()
	}
}

// aboutToWrite records the leases of deliveries. It comes before the write, because
// the ack may arrive before the write returns.
func (k *consumer) aboutToWrite(deliveries []mailbox.Delivery) {
	k.held.mu.Lock()
	defer k.held.mu.Unlock()
	if k.manualAck {
		k.held.add(deliveries)
	}
}

func (p batch) written(err error) {
	defer p.Done()
	if err != nil || !p.ackedByWriting() {
		return // after an error, the disconnect rejects them
	}
	for _, d := range p.Deliveries {
		p.consumer.connection.pipeline.Settle(lease{d.ID, d.Token}.settlement(mailbox.Ack), nil)
	}
}
