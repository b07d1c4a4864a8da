package store

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/record"
)

// The sync marker is a small file that says how much of the log and of the manifest
// has been synced. Pebble takes damage near the end of its log, or anywhere in its
// manifest, for a write that a power cut tore, and drops everything from there on
// without a word. The marker tells the two apart. It is written after each sync and
// is not synced itself, so it may be behind but never ahead: a log or a manifest that
// ends before the marker says has lost what was confirmed.
//
// It has two slots. Each is two 8-byte numbers and their CRC-32, or all zeros.
const (
	commitSlot   = 0 // the number of a commit, and 0
	manifestSlot = 1 // a manifest's file number, and its length
	slotLen      = 20
)

func (s *Store) writeSyncMarker(slot int, first, second uint64) error {
	b := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(make([]byte, 0, slotLen), first), second)
	_, err := s.syncMarker.WriteAt(binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)), int64(slot*slotLen))
	return err
}

func (s *Store) readSyncMarker(slot int) (first, second uint64, err error) {
	data, err := readSmall(s.opts.FS, s.path(syncMarkerFile))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	var b [slotLen]byte
	if copy(b[:], data[min(slot*slotLen, len(data)):]); b == [slotLen]byte{} {
		return 0, 0, err
	}
	if binary.BigEndian.Uint32(b[16:]) != crc32.ChecksumIEEE(b[:16]) {
		s.opts.Log.Warn("cannot check the latest writes for damage: " + syncMarkerFile + " is unreadable")
		return 0, 0, err
	}
	return binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:]), err
}

// verifyLogs looks for the damage that Pebble would pass over. It writes nothing.
func (s *Store) verifyLogs() error {
	// There is no sync marker in a new directory, or where the operator has accepted a loss.
	commit, _, err := s.readSyncMarker(commitSlot)
	if err != nil || commit == 0 {
		return err
	}
	db, err := s.openReadOnly()
	if err != nil {
		return err
	}
	return errors.Join(s.verifyCommits(db, commit), db.Close())
}

func (s *Store) verifyConfirmed(db *pebble.DB) error {
	confirmed, _, err := s.readSyncMarker(commitSlot)
	if err != nil {
		return err
	}
	return s.verifyCommits(db, confirmed)
}

var errNoDatabase = damaged("the database in %s/ is missing", dbDir)

func (s *Store) openReadOnly() (*pebble.DB, error) {
	desc, err := pebble.Peek(s.path(dbDir), s.opts.FS)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !desc.Exists {
		return nil, errNoDatabase
	} else if err != nil {
		return nil, describe(err)
	}
	if err := s.verifyManifest(desc.ManifestFilename); err != nil {
		return nil, err
	}
	opts := s.pebbleOptions()
	opts.ReadOnly, opts.DisableTableStats = true, true
	return s.openDatabase(opts)
}

// manifestNumber returns the file number of a manifest, or 0 for any other file.
func (s *Store) manifestNumber(path string) uint64 {
	text, _ := strings.CutPrefix(path, s.opts.FS.PathJoin(s.path(dbDir), "MANIFEST-"))
	number, _ := strconv.ParseUint(text, 10, 64)
	return number
}

// verifyManifest reads Pebble's list of tables. Pebble would delete the tables
// that are listed after a bad record.
func (s *Store) verifyManifest(path string) (err error) {
	number, length, err := s.readSyncMarker(manifestSlot)
	if err != nil || number != s.manifestNumber(path) {
		return err
	}
	f, err := s.opts.FS.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	for records := record.NewReader(f, 0); uint64(records.Offset()) < length; {
		start := records.Offset()
		if err := skipRecord(records); errors.Is(err, io.EOF) || record.IsInvalidRecord(err) {
			return damaged("%s has a bad record at offset %d", path, start)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// skipRecord reads a record for the sake of its checksums.
func skipRecord(records *record.Reader) error {
	r, err := records.Next()
	if err == nil {
		_, err = io.Copy(io.Discard, r)
	}
	return err
}
