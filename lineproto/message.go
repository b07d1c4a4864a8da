package lineproto

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"strconv"
	"unicode/utf8"

	"github.com/lyra-mq/lyra/mailbox"
)

// leanWriteBytes replaces writeBytes while the agent has no memory to spare for consumers.
const leanWriteBytes = 32 << 10

// labelOf is the ID that a consumer sees. A producer must not be able to make
// it ack everything, or take a message for a notice.
func labelOf(d mailbox.Delivery) string {
	if d.Label == "" || d.Label == allFlag || d.Label == updateFlag {
		return d.ID.String()
	}
	return d.Label
}

// appendHead appends "{consumer} ok {id} event={event}[,retry={n}][,encoding=base64] ".
func (k *consumer) appendHead(b []byte, d mailbox.Delivery, plain bool) []byte {
	event := d.Topic
	if event == "" || d.Label == "" && mailbox.CheckWord("", event) != nil { // a producer may have made it up
		event = k.queue
	}
	b = append(append(append(b, k.id...), " ok "...), labelOf(d)...)
	b = append(append(b, " event="...), event...)
	if d.Deliveries > 1 {
		b = strconv.AppendInt(append(b, ",retry="...), int64(d.Deliveries-1), 10)
	}
	if !plain {
		b = append(b, ",encoding=base64"...)
	}
	return append(b, ' ')
}

func (k *consumer) appendMessage(b []byte, d mailbox.Delivery) []byte {
	if fitsLine(d.Body) {
		return append(append(k.appendHead(b, d, true), d.Body...), '\n')
	}
	return append(base64.StdEncoding.AppendEncode(k.appendHead(b, d, false), d.Body), '\n')
}

// writeFromDisk is appendMessage for a delivery that has no Message yet. It
// writes as it goes, and returns what is left to write.
func (k *consumer) writeFromDisk(b []byte, d mailbox.Delivery) ([]byte, error) {
	b, err := k.connection.flushOver(leanWriteBytes, b)
	if err != nil {
		return nil, err
	}
	rest, err := k.actual.Fetch(&d)
	var check lineCheck
	if rest != nil {
		_, _ = check.Write(d.Body)
		err = rest(&check)
	}
	if errors.Is(err, mailbox.ErrNoMessage) {
		return b, nil
	} else if err != nil {
		k.connection.cancel() // The socket is sound, so nothing else would end the connection and its leases.
		return nil, err
	}
	// Only the line's end is left by then. Any sooner, an ack of all would delete what is still to be read.
	defer k.aboutToWrite([]mailbox.Delivery{d})
	if rest == nil {
		return k.appendMessage(b, d), nil
	}
	if err := k.stream(k.appendHead(b, d, check.fits()), d.Body, rest, check.fits()); err != nil {
		k.connection.cancel() // nothing can follow half a line
		return nil, err
	}
	return append(b[:0], '\n'), nil
}

func (k *consumer) stream(head, start []byte, rest func(io.Writer) error, plain bool) error {
	out := bufio.NewWriterSize(k.connection.conn, leanWriteBytes) // it keeps its first error for Flush
	encoder := base64.NewEncoder(base64.StdEncoding, out)
	var body io.Writer = encoder
	if plain {
		body = out
	}
	_, _ = out.Write(head)
	_, _ = body.Write(start)
	return errors.Join(rest(body), encoder.Close(), out.Flush())
}

func fitsLine(body []byte) bool {
	return bytes.IndexByte(body, '\n') < 0 && bytes.IndexByte(body, '\r') < 0 && bytes.IndexByte(body, '\t') < 0 && utf8.Valid(body)
}

// lineCheck is fitsLine for a body that comes in pieces.
type lineCheck struct {
	unfit bool
	open  []byte // the start of a character that the last piece cut off
}

func (c *lineCheck) Write(piece []byte) (int, error) {
	text := append(c.open, piece...)
	end := len(text)
	for i := max(0, end-utf8.UTFMax+1); i < end; i++ {
		if !utf8.FullRune(text[i:]) {
			end = i
		}
	}
	c.unfit = c.unfit || !fitsLine(text[:end])
	c.open = append(text[:0], text[end:]...)
	return len(piece), nil
}

func (c *lineCheck) fits() bool { return !c.unfit && len(c.open) == 0 }
