package dbfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"

	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// ReadDamagedLog reads a log from a disk that may fail to read parts of it.
func ReadDamagedLog(fsys vfs.FS, path string) (Log, error) {
	f, err := fsys.Open(path)
	if err != nil {
		return Log{}, err
	}
	data, err := readable(f)
	return Log{Number(path), data}, errors.Join(err, f.Close())
}

// Record is a batch of a log, or the bytes between two batches that hold none.
type Record struct {
	Data       []byte
	Unreadable bool
}

// Records returns a log's records, and goes on after damage. The next block always
// begins with a true header. Within a block, a message's body could pass for one, so
// Records looks there only if more says that confirmed records are still to come.
// It mends l.Data where only the length of a chunk is wrong.
func (l Log) Records(more func() bool) iter.Seq[Record] {
	return func(yield func(Record) bool) {
		var (
			batch       []byte // nil between records
			start, done int    // the offsets of this record, and of the end of the last whole one
			seq         uint64 // the lowest sequence number that the next record can have
			offset      int
		)
		for offset < len(l.Data) && !l.endsAt(offset) {
			c, ok := l.chunkAt(offset)
			if !ok || !c.numbered {
				if !more() {
					batch, offset = nil, blockEnd(offset)
				} else if !l.mendLength(offset) {
					batch, offset = nil, l.nextChunk(offset, seq, done)
				}
				continue
			}
			if c.first {
				batch, start = []byte{}, offset
			}
			if offset = c.next; batch == nil {
				continue // it is the rest of a record whose beginning is lost
			}
			if batch = append(batch, c.payload...); !c.last {
				continue
			}
			if header, ok := batchrepr.ReadHeader(batch); ok && uint64(header.SeqNum) >= seq {
				if start > done && !yield(Record{l.Data[done:start], true}) || !yield(Record{Data: batch}) {
					return
				}
				done, seq = offset, nextSeq(header)
			}
			batch = nil
		}
		if end := min(offset, len(l.Data)); end > done {
			yield(Record{l.Data[done:end], true})
		}
	}
}

// Batches returns the batches of Records, without a search within a damaged block.
func (l Log) Batches() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for r := range l.Records(func() bool { return false }) {
			if !r.Unreadable && !yield(r.Data) {
				return
			}
		}
	}
}

// endsAt reports whether the trailer of a closed log is at an offset. That is an empty
// chunk of type 5, with no checksum and the next log's number.
func (l Log) endsAt(offset int) bool {
	trailer := binary.LittleEndian.AppendUint32([]byte{typeAt: 5}, uint32(l.Number+1))
	return bytes.HasPrefix(l.Data[offset:], trailer)
}

// header returns the rest of the block from an offset, and the length of the header
// there. The length is 0 unless the header has a valid type and this log's number.
func (l Log) header(offset int) (block []byte, headerLen int) {
	block = l.Data[offset:min(blockEnd(offset), len(l.Data))]
	if len(block) < numberedHeaderLen || block[typeAt] < 5 || int(block[typeAt]) > 4*len(headerLens) ||
		binary.LittleEndian.Uint32(block[MinHeaderLen:]) != uint32(l.Number) {
		return block, 0
	}
	return block, headerLens[(block[typeAt]-1)/4]
}

// mendLength finds a chunk's length from its checksum, which does not cover the length.
func (l Log) mendLength(offset int) (mended bool) {
	block, headerLen := l.header(offset)
	if headerLen == 0 {
		return false
	}
	n := checksummedLen(block[typeAt:], func(n int, sum uint32) bool { return typeAt+n >= headerLen && checksumIs(block, sum) })
	if n > 0 {
		binary.LittleEndian.PutUint16(block[lengthAt:], uint16(typeAt+n-headerLen))
	}
	return n > 0
}

// nextChunk returns the offset of the chunk after a damaged one. It follows the chunk's
// length if it can. If the header is destroyed, it searches the block for a record whose
// sequence number fits: at least seq, and no further on than the bytes since done allow.
func (l Log) nextChunk(offset int, seq uint64, done int) int {
	block, headerLen := l.header(offset)
	if len(block) < numberedHeaderLen {
		return blockEnd(offset)
	}
	length := int(binary.LittleEndian.Uint16(block[lengthAt:]))
	if headerLen > 0 && headerLen+length <= len(block) {
		return offset + headerLen + length
	}
	for _, headerLen := range headerLens[1:] {
		if c, ok := l.chunkAt(offset + headerLen + length); ok && c.numbered && headerLen+length <= len(block) {
			return offset + headerLen + length
		}
	}
	for at := offset + 1; at < offset+len(block); at++ {
		if c, ok := l.chunkAt(at); ok && c.numbered && c.first {
			header, ok := batchrepr.ReadHeader(c.payload)
			if n := uint64(header.SeqNum); ok && (seq == 0 || n >= seq && n-seq <= uint64(at-done)) {
				return at
			}
		}
	}
	return blockEnd(offset)
}
