package leader

import (
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
)

// storage is a shard as its mailboxes' actors see it: an actors.Storage. They
// read this agent's store, and commit to the shard's log.
type storage struct {
	*store.Store
	log        *holder.Log
	tag        uint64
	lastNumber uint64

	mu    sync.Mutex
	bytes int64
}

// A recovery may have lost the end of the log, and with it the record of which
// sequence and mailbox numbers were issued. So each generation has its own.
const (
	generationSeqs    = 1 << 40
	generationNumbers = 1 << 26
	// MaxGeneration is the last whose numbers fit into an ID.
	MaxGeneration = 255
)

func (s *storage) FirstSeq() uint64 { return 1 + s.log.Epoch().Generation*generationSeqs }

func (s *storage) LastNumber() uint64 {
	return max(s.lastNumber, s.log.Shard().Number()+s.log.Epoch().Generation*generationNumbers)
}

func (s *storage) ID(number, seq uint64) mailbox.ID { return mailbox.NewID(s.tag, number, seq) }

func (s *storage) Mailboxes(reader *store.Reader) ([]store.Definition, []uint64, error) {
	return reader.ShardMailboxes(s.log.Shard())
}

func (s *storage) Now() (mailbox.Time, time.Time) { return s.log.Now() }

func (s *storage) CheckRoom(_ mailbox.Time, bytes int) error { return s.log.CheckRoom(bytes) }

func (s *storage) Account(delta int64) {
	if delta != 0 {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.bytes += delta
		s.log.SetBytes(s.bytes)
	}
}

func (s *storage) Commit(b *store.Batch, synced func(error)) { s.log.Commit(b, synced) }

// Fail stops the agent for damage, but not for a leadership that has ended.
func (s *storage) Fail(err error) {
	if mailbox.CodeOf(err) != mailbox.ErrUnavailable {
		s.Store.Fail(err)
	}
}
