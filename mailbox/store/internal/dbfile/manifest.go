package dbfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/cockroachdb/pebble/v2/record"
	"google.golang.org/protobuf/encoding/protowire"
)

// A manifest's record is a row of fields, each behind its tag. These two come first, if it has them.
const (
	comparerTag          = 1
	firstUnflushedLogTag = 2
)

// FirstUnflushedLog reads a manifest, and returns the number below which all logs have been
// written to tables. At a bad record it returns an error, and what the earlier ones say.
func FirstUnflushedLog(manifest io.Reader) (number uint64, err error) {
	for records := record.NewReader(manifest, 0); ; {
		r, err := records.Next()
		if errors.Is(err, io.EOF) {
			return number, nil
		} else if err != nil {
			return number, err
		}
		fields, err := io.ReadAll(r)
		if err != nil {
			return number, err
		}
		if rest, found := bytes.CutPrefix(fields, []byte{comparerTag}); found {
			if _, n := protowire.ConsumeBytes(rest); n > 0 {
				fields = rest[n:]
			}
		}
		if rest, found := bytes.CutPrefix(fields, []byte{firstUnflushedLogTag}); found {
			number, _ = binary.Uvarint(rest)
		}
	}
}
