package wire

import (
	"bytes"
	"reflect"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
)

func fastFrames() (maps [][]byte) {
	put := func(name string, size int) Fields {
		return Fields{Has: Name | Messages, Name: name, Messages: []mailbox.Delivery{bareMessage(make([]byte, size))}}
	}
	for _, f := range []Fields{put("jobs", 1), put(strings.Repeat("n", 40), 256), {Has: MessageIDs, MessageIDs: []mailbox.ID{{1, 2, 3}}}} {
		var e encoder
		e.frame(Put, 1, &f)
		maps = append(maps, e.b[headerBytes:])
	}
	return maps
}

const fastKeys = Name | Messages | MessageIDs

func decodeFast(data []byte) (f Fields, isFast bool) {
	d := Decoder{Limits: mailbox.DefaultLimits(), data: data}
	isFast = d.fastPut(&f, fastKeys) || d.fastPutReply(&f, fastKeys)
	return f, isFast
}

func TestTheEncoderWritesPlainFrames(t *testing.T) {
	for _, data := range fastFrames() {
		if _, isFast := decodeFast(data); !isFast {
			t.Errorf("%q is left to the general decoder", data)
		}
	}
}

func FuzzPlainFramesMeanWhatOthersDo(f *testing.F) {
	for _, data := range fastFrames() {
		for end := range data {
			f.Add(data[:end])
		}
		f.Add(data)
		f.Add(append(bytes.Clone(data), 0))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		got, isFast := decodeFast(data)
		if !isFast {
			return
		}
		var want Fields
		d := Decoder{Limits: mailbox.DefaultLimits(), data: bytes.Clone(data)}
		err := d.walk()
		if err == nil {
			err = d.members(&want, fastKeys)
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v; the general decoder gives %+v, %v", got, want, err)
		}
	})
}
