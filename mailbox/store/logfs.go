package store

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// logFS is the file system as Pebble gets it.
//
// It tells the sync marker how much of the manifest is synced.
//
// It reports every error of the log to the store first. Pebble panics at some of them, in
// a way that cannot be recovered, and the operator should get one clear line.
//
// It never reuses a log file. Pebble would write over the old contents, and after a
// crash would read on into them, where a message's body can pass for a record. For
// the same reason it ends a reading of a format 1 log before any such record.
//
// It fills a log with zeros ahead of the writes. A sync that only overwrites
// takes little more than half the time of one that also extends the file.
//
// It ends a reading of the current log at what had been written when it began.
// A checkpoint copies the file to its end while commits go on, and would get
// a hole with later records behind it, which is damage.
type logFS struct {
	vfs.FS
	store *Store
}

func isLog(name string) bool { return strings.HasSuffix(name, ".log") }

func (l logFS) Unwrap() vfs.FS { return l.FS }

func (l logFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := l.FS.Create(name, category)
	if number := l.store.manifestNumber(name); number != 0 && err == nil && l.store.syncMarker != nil {
		// Pebble makes the marker that names it next, and a power cut must not keep only that.
		if err := syncDir(l.FS, l.PathDir(name)); err != nil {
			return nil, errors.Join(err, f.Close())
		}
		return &manifestFile{File: f, store: l.store, number: number}, nil
	}
	if !isLog(name) || l.PathDir(name) != l.store.path(dbDir) {
		return f, err
	}
	return l.wrap(name, f, err)
}

func (l logFS) ReuseForWrite(oldName, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := l.Remove(oldName); err != nil {
		return l.wrap(name, nil, err)
	}
	return l.Create(name, category)
}

func (l logFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := l.FS.Open(name, opts...)
	if err != nil || !isLog(name) {
		return f, err
	}
	if log := l.store.currentLog.Load(); log != nil && log.name == name {
		return filePrefix{f, io.LimitReader(f, log.written.Load())}, nil
	}
	if l.store.format == 1 {
		log, err := readLog(l.FS, name)
		if err != nil {
			return nil, errors.Join(err, f.Close())
		}
		if offset, found := staleTail(log); found {
			return filePrefix{f, io.LimitReader(f, int64(offset))}, nil
		}
	}
	return f, nil
}

type filePrefix struct {
	vfs.File
	prefix io.Reader
}

func (f filePrefix) Read(p []byte) (int, error) { return f.prefix.Read(p) }

func (l logFS) OpenDir(name string) (vfs.File, error) {
	f, err := l.FS.OpenDir(name)
	if err != nil || name != l.store.path(dbDir) {
		return f, err
	}
	return &logFile{File: f, store: l.store}, nil
}

func (l logFS) wrap(name string, f vfs.File, err error) (vfs.File, error) {
	log := &logFile{File: f, store: l.store, name: name}
	if log.report(err) != nil {
		return nil, err
	}
	l.store.currentLog.Store(log)
	return log, nil
}

type logFile struct {
	vfs.File
	store   *Store
	name    string
	written atomic.Int64
	synced  int64 // what written was at the last sync
	size    int64
}

func (f *logFile) report(err error) error {
	if err != nil {
		f.store.Fail(fmt.Errorf("cannot write the log: %w", err))
	}
	return err
}

const (
	// zeroAhead is how far the zeros reach past what is written.
	zeroAhead = 256 << 10
	// smallCommit is the size below which a commit gains by them. For a larger one
	// the sync is not what takes the time, and the zeros would double the writes.
	smallCommit = 16 << 10
)

// zeros are written a page at a time. Larger writes get larger units in the
// page cache, each of which a small write would then dirty whole.
var zeros [4 << 10]byte

func (f *logFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	f.written.Add(int64(n))
	return n, f.report(err)
}

// fillAhead runs before each sync. It adds zeros once a small commit has passed the last of them.
// Pebble never writes a log during its sync, so the zeros cannot land on a record.
func (f *logFile) fillAhead() {
	written := f.written.Load()
	if commit := written - f.synced; written > f.size && commit < smallCommit {
		for f.size = written; f.size < written+zeroAhead; f.size += int64(len(zeros)) {
			if _, err := f.WriteAt(zeros[:], f.size); err != nil {
				break // a real write will say what is wrong
			}
		}
	}
	f.synced = written
}

func (f *logFile) Sync() error { return f.report(f.File.Sync()) }

func (f *logFile) SyncData() error {
	f.fillAhead()
	return f.report(f.File.SyncData())
}

func (f *logFile) Close() error { return f.report(f.File.Close()) }

type manifestFile struct {
	vfs.File
	store           *Store
	number, written uint64
}

func (f *manifestFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	f.written += uint64(n)
	return n, err
}

func (f *manifestFile) Sync() error {
	if err := f.File.Sync(); err != nil {
		return err
	}
	return f.store.writeSyncMarker(manifestSlot, f.number, f.written)
}
