// Package dbfile reads Pebble's logs, tables and manifest directly, for the cases in which
// Pebble's own reading would trust too much or give up too soon. It never writes,
// and imports nothing of Lyra's.
package dbfile

import (
	"encoding/binary"
	"hash/crc32"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const checksumLen = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksumIs reports whether stored begins with a CRC, in the masked form that LevelDB gave it.
func checksumIs(stored []byte, sum uint32) bool {
	return binary.LittleEndian.Uint32(stored) == (sum>>15|sum<<17)+0xa282ead8
}

// checksummedLen returns the length of the shortest prefix of data whose CRC
// satisfies matches, or 0 if there is none.
func checksummedLen(data []byte, matches func(n int, sum uint32) bool) int {
	var sum uint32
	for i := range data {
		if sum = crc32.Update(sum, castagnoli, data[i:i+1]); matches(i+1, sum) {
			return i + 1
		}
	}
	return 0
}

// Number returns the number in the name of a log or a table.
func Number(path string) uint64 {
	number, _ := strconv.ParseUint(strings.TrimSuffix(filepath.Base(path), filepath.Ext(path)), 10, 64)
	return number
}

// readable returns all of a file, with zeros for the pages that the disk cannot read.
func readable(f vfs.File) ([]byte, error) {
	const pageLen = 4 << 10
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	data := make([]byte, info.Size())
	for offset := 0; offset < len(data); offset += pageLen {
		page := data[offset:min(offset+pageLen, len(data))]
		n, _ := f.ReadAt(page, int64(offset))
		clear(page[n:])
	}
	return data, nil
}
