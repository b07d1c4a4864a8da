package dbfile

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/cockroachdb/pebble/v2/batchrepr"
)

// A log is a row of blocks, and a block is a row of chunks and then zeros. A record,
// which holds one batch, is one chunk or is split over several. A chunk's header has a
// checksum (4 bytes), the length of its payload (2) and its type (1). Types 1 to 4
// are LevelDB's, which Pebble writes only to manifests but reads anywhere. Types 5
// to 8 add the log's number (4), and types 9 to 12 also an offset (8).
const (
	blockLen = 32 << 10

	// MinHeaderLen is the length of the part that all chunk headers have.
	MinHeaderLen      = 7
	numberedHeaderLen = 11
	maxHeaderLen      = 19

	lengthAt = 4
	typeAt   = 6
)

var headerLens = [...]int{MinHeaderLen, numberedHeaderLen, maxHeaderLen}

// Log is the contents of one write-ahead log file, and the number in its name.
type Log struct {
	Number uint64
	Data   []byte
}

type chunk struct {
	payload     []byte
	first, last bool // of its record
	numbered    bool // it has this log's number; otherwise it has none
	next        int  // the offset of the chunk after it
}

func blockEnd(offset int) int { return (offset/blockLen + 1) * blockLen }

// chunkAt returns the chunk at an offset, if Pebble would accept it.
func (l Log) chunkAt(offset int) (c chunk, ok bool) {
	block := l.Data[min(offset, len(l.Data)):min(blockEnd(offset), len(l.Data))]
	if len(block) < MinHeaderLen || block[typeAt] == 0 || int(block[typeAt]) > 4*len(headerLens) {
		return c, false
	}
	headerLen, position := headerLens[(block[typeAt]-1)/4], (block[typeAt]-1)%4
	end := headerLen + int(binary.LittleEndian.Uint16(block[lengthAt:]))
	c.numbered = headerLen > MinHeaderLen
	if end > len(block) || c.numbered && binary.LittleEndian.Uint32(block[MinHeaderLen:]) != uint32(l.Number) {
		return c, false
	}
	if !checksumIs(block, crc32.Checksum(block[typeAt:end], castagnoli)) {
		return c, false
	}
	c.payload, c.first, c.last = block[headerLen:end], position <= 1, position == 0 || position == 3
	if c.next = offset + end; len(block)-end < max(headerLen, numberedHeaderLen) && offset+len(block) == blockEnd(offset) {
		c.next = blockEnd(offset) // the writer had no room for another header
	}
	return c, true
}

// StaleTail returns the offset of the first record that Pebble would replay although it
// was not written to this log. A file that was reused without being cleared has its
// old contents behind the last record, and those may be a message's body.
//
// Every true record has the log's number, continues the sequence numbers of the one
// before it, and satisfies follows, which gets the batches in order. The test does not
// hold for a database that ingests tables, because those use sequence numbers too.
func (l Log) StaleTail(follows func(batch []byte) bool) (offset int, found bool) {
	var (
		batch    []byte
		start    int
		previous batchrepr.Header
	)
	for {
		c, ok := l.chunkAt(offset)
		if !ok {
			return 0, false
		}
		if !c.numbered || c.first != (offset == start) {
			return start, true
		}
		if batch, offset = append(batch, c.payload...), c.next; !c.last {
			continue
		}
		header, ok := batchrepr.ReadHeader(batch)
		if !ok || start > 0 && uint64(header.SeqNum) != nextSeq(previous) || header.Count > 0 && !follows(batch) {
			return start, true
		}
		batch, start, previous = batch[:0], offset, header
	}
}

func nextSeq(h batchrepr.Header) uint64 { return uint64(h.SeqNum) + uint64(h.Count) }
