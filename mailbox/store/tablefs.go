package store

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

// tableFS checks the footer of each table that Pebble opens, because Pebble panics at some damage to it.
type tableFS struct{ vfs.FS }

func isTable(name string) bool { return strings.HasSuffix(name, ".sst") }

func (t tableFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := t.FS.Open(name, opts...)
	if err != nil || !isTable(name) {
		return f, err
	}
	if err := dbfile.CheckFooter(f); err != nil {
		return nil, errors.Join(fmt.Errorf("table %s: %w", t.PathBase(name), err), f.Close())
	}
	return f, nil
}
