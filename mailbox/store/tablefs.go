package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// tableFS checks the footer of each table that Pebble opens. The footer is the
// one part without a checksum, and Pebble panics at some damage to it.
type tableFS struct{ vfs.FS }

func isTable(name string) bool { return strings.HasSuffix(name, ".sst") }

func (t tableFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := t.FS.Open(name, opts...)
	if err != nil || !isTable(name) {
		return f, err
	}
	if err := checkFooter(f); err != nil {
		return nil, errors.Join(fmt.Errorf("table %s: %w", t.PathBase(name), err), f.Close())
	}
	return f, nil
}

var errBadFooter = fmt.Errorf("its footer is bad (%w)", pebble.ErrCorruption)

// checkFooter looks at the version, and at the offsets and lengths. Pebble reports damage to the rest.
//
// A footer is the kind of checksum (1 byte), the offset and the length of two blocks
// as varints, zeros, the version of the table's format (4 bytes) and a magic number.
func checkFooter(f vfs.File) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	format := pebbleFormat.MaxTableFormat()
	footer := make([]byte, format.FooterSize())
	if info.Size() < int64(len(footer)) {
		return errBadFooter
	}
	if _, err := f.ReadAt(footer, info.Size()-int64(len(footer))); err != nil {
		return err
	}
	if magic, version := format.AsTuple(); binary.LittleEndian.Uint32(footer[len(footer)-len(magic)-4:]) != version {
		return errBadFooter
	}
	handles := parser{rest: footer[1:]}
	for range 4 {
		if handles.uvarint() > uint64(info.Size()) || handles.broken {
			return errBadFooter
		}
	}
	return nil
}
