package dbfile

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// PebbleFormat is the format of Pebble's files. It is pinned, so that a newer Pebble upgrades nothing unasked.
const PebbleFormat = pebble.FormatWALSyncChunks

var errBadFooter = fmt.Errorf("its footer is bad (%w)", pebble.ErrCorruption)

// CheckFooter checks that a table's footer names our format, and has offsets and lengths that
// fit the file. The footer is the one part without a checksum, and Pebble panics at such damage to it.
//
// A footer is the kind of checksum (1 byte), the offset and the length of two blocks
// as varints, zeros, the version of the table's format (4 bytes) and a magic number.
func CheckFooter(table vfs.File) error {
	info, err := table.Stat()
	if err != nil {
		return err
	}
	format := PebbleFormat.MaxTableFormat()
	footer := make([]byte, format.FooterSize())
	if info.Size() < int64(len(footer)) {
		return errBadFooter
	}
	if _, err := table.ReadAt(footer, info.Size()-int64(len(footer))); err != nil {
		return err
	}
	magic, version := format.AsTuple()
	if !bytes.HasSuffix(footer, append(binary.LittleEndian.AppendUint32(nil, version), magic...)) {
		return errBadFooter
	}
	handles := bytes.NewReader(footer[1:])
	for range 4 {
		if n, err := binary.ReadUvarint(handles); err != nil || n > uint64(info.Size()) {
			return errBadFooter
		}
	}
	return nil
}
