package store

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/record"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble takes damage near the end of its log for a write that a power cut
// tore, and drops everything from there on without a word. The witness file
// tells the two apart. It holds the number of a commit that was synced, and a
// CRC-32 of that number. It is written after each sync and is not synced
// itself, so it may be behind the log but never ahead: a log that ends before
// the witness has lost confirmed writes.
const witnessLen = 12

func (s *Store) testify(commit uint64) error {
	var b [witnessLen]byte
	binary.BigEndian.PutUint64(b[:], commit)
	binary.BigEndian.PutUint32(b[8:], crc32.ChecksumIEEE(b[:8]))
	_, err := s.witness.WriteAt(b[:], 0)
	return err
}

func (s *Store) witnessed() (commit uint64, err error) {
	b, err := readSmall(s.opts.FS, s.path(witnessFile))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return 0, nil
	case err != nil || len(b) == 0:
		return 0, err
	case len(b) != witnessLen || binary.BigEndian.Uint32(b[8:]) != crc32.ChecksumIEEE(b[:8]):
		s.opts.Log.Warn("cannot check the end of the log for damage: " + witnessFile + " is unreadable")
		return 0, nil
	}
	return binary.BigEndian.Uint64(b), nil
}

// verifyLogs looks for the damage that Pebble would pass over. It writes nothing.
func (s *Store) verifyLogs() error {
	if _, err := s.opts.FS.Stat(s.path(witnessFile)); errors.Is(err, fs.ErrNotExist) {
		return nil // a new directory, or one whose operator has accepted a loss
	}
	db, err := s.openReadOnly()
	if err != nil {
		return err
	}
	return errors.Join(s.verifyWitness(db), db.Close())
}

func (s *Store) verifyWitness(db *pebble.DB) error {
	witnessed, err := s.witnessed()
	if err != nil {
		return err
	}
	last, err := get(db, commitKey, parseCommit)
	if err == nil && last.number < witnessed {
		err = damaged("the log ends at commit %d, but commit %d was confirmed", last.number, witnessed)
	}
	return err
}

func (s *Store) openReadOnly() (*pebble.DB, error) {
	desc, err := pebble.Peek(s.path(dbDir), s.opts.FS)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !desc.Exists {
		return nil, damaged("the database in %s/ is missing", dbDir)
	} else if err != nil {
		return nil, describe(err)
	}
	if err := verifyManifest(s.opts.FS, desc.ManifestFilename); err != nil {
		return nil, err
	}
	opts := s.pebbleOptions()
	opts.ReadOnly, opts.DisableTableStats = true, true
	db, err := pebble.Open(s.path(dbDir), opts)
	return db, describe(err)
}

// verifyManifest reads Pebble's list of tables, where Pebble takes any bad
// record for the end, and would then delete the tables listed after it. The
// file is only appended to, so a torn write leaves a record that is cut short
// or zeroed. One that is all there and fails its checksum is damage.
func verifyManifest(fsys vfs.FS, path string) (err error) {
	f, err := fsys.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	for records := record.NewReader(f, 0); ; {
		start := records.Offset()
		r, err := records.Next()
		if err == nil {
			_, err = io.Copy(io.Discard, r)
		}
		switch {
		case err == nil:
		case !errors.Is(err, io.EOF) && !record.IsInvalidRecord(err):
			return err
		case isWholeChunk(f, start):
			return damaged("%s has a bad record at offset %d", path, start)
		default:
			return nil
		}
	}
}

// isWholeChunk reports whether a record of Pebble's begins at offset, fits in
// the file, and does not end in the zeros of a torn write.
func isWholeChunk(f io.ReaderAt, offset int64) bool {
	var header [7]byte // checksum, length, type
	if _, err := f.ReadAt(header[:], offset); err != nil {
		return false
	}
	length := int64(binary.LittleEndian.Uint16(header[4:]))
	var tail [8]byte
	_, err := f.ReadAt(tail[:], max(offset+int64(len(header)-len(tail))+length, 0))
	const fullChunk = 1 // the record has no further chunks, which might be the torn ones
	return err == nil && length > 0 && header[6] == fullChunk && tail != [8]byte{}
}
