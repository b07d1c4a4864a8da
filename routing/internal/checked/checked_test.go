package checked

import (
	"bytes"
	"runtime"
	"testing"
	"time"
)

// sample has the shapes that agents send.
type sample struct {
	Text   string
	Bytes  []byte
	List   []sample
	Map    map[string]uint64
	Next   *sample
	Moment time.Time
}

var falseClaims = []string{
	"\x81\xa4List\xdd\x00\xff\xff\xff",
	"\x81\xa3Map\xdf\x00\xff\xff\xff",
	"\x81\xa5Bytes\xc6\x7f\xff\xff\xff",
	"\x81\xa4Text\xdb\x7f\xff\xff\xff",
	"\x81\xa5Other" + string(bytes.Repeat([]byte{0x91}, 1000)) + "\xc0",
}

func TestAFalseLengthTakesNoMemory(t *testing.T) {
	for _, payload := range falseClaims {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := Unmarshal([]byte(payload), new(sample))
		runtime.ReadMemStats(&after)
		if n := after.TotalAlloc - before.TotalAlloc; err == nil || n > 1<<20 {
			t.Errorf("%.20q took %d bytes, with the error %v", payload, n, err)
		}
	}
}

func TestANilForATimeIsAnError(t *testing.T) {
	if err := Unmarshal([]byte("\x81\xa6Moment\xc0"), new(sample)); err == nil {
		t.Error("no error")
	}
}

const sampleValue = "\x83\xa4Text\xa1a\xa4List\x91\x81\xa3Map\x81\xa1k\x01\xa6Moment\xd6\xff\x00\x00\x00\x01"

// FuzzUnmarshal requires that a value holds no more than its payload can have carried.
func FuzzUnmarshal(f *testing.F) {
	for _, payload := range append(falseClaims, sampleValue) {
		f.Add([]byte(payload))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		var value sample
		_ = Unmarshal(payload, &value)
		if held := len(value.Text) + len(value.Bytes) + len(value.List) + len(value.Map); held > len(payload) {
			t.Errorf("%d bytes have become %d items", len(payload), held)
		}
	})
}
