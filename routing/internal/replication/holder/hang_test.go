package holder

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
)

// These are the tests of a holder that is held up, as by a disk that hangs.

func TestABusyLeaderKeepsOnlySoManyQuestionsWaiting(t *testing.T) {
	h := startHolder(t, vfs.NewCrashableMem(), three[0], three[:1])
	log, confirmed := receive(t, h.led), make(chan struct{})
	resume := h.occupy()
	log.Confirm(t.Context(), func() { close(confirmed) })
	var refusal error
	for range 2 * maxEvents {
		session, end := context.WithCancel(t.Context())
		log.Confirm(session, func() {})
		end()
		refusal = log.CheckRoom(1 << 50)
	}
	if refusal == nil {
		t.Error("the disk has room for anything")
	}
	h.mu.Lock()
	log.mu.Lock()
	if events := len(h.events); events > maxEvents+10 || len(log.confirming) > 2 { // a few are the ends of syncs
		t.Errorf("%d events and %d confirmations wait", events, len(log.confirming))
	}
	log.mu.Unlock()
	h.mu.Unlock()
	close(resume)
	receive(t, confirmed)
}

func TestALeaderWhoseCommitsAreStuckRefusesPuts(t *testing.T) {
	h := startHolder(t, vfs.NewCrashableMem(), three[0], three[:1])
	log, synced := receive(t, h.led), make(chan error, 1)
	resume := h.occupy()
	log.Commit(nil, func(err error) { synced <- err })
	log.mu.Lock()
	log.progress -= 2 * stalledAfter
	log.mu.Unlock()
	if err := log.CheckRoom(1); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("while they are stuck: %v", err)
	}
	close(resume)
	if err := errors.Join(receive(t, synced), log.CheckRoom(1)); err != nil {
		t.Errorf("afterwards: %v", err)
	}
}

func TestASnapshotEndsThoughItsReceiverNeverAnswers(t *testing.T) {
	h := startFollower(t)
	reader := h.store.NewReader()
	defer reader.Close()
	synctest.Test(t, func(t *testing.T) {
		near, far := linkPair()
		defer far.Close()
		go func() { // It takes everything in, and its pings go on.
			for err := error(nil); err == nil; {
				_, _, err = far.Read()
			}
		}()
		sent := make(chan error, 1)
		go func() { sent <- h.sendSnapshot(near, testShard, snapshotStartAt(10), reader) }()
		select {
		case err := <-sent:
			if err == nil {
				t.Error("the snapshot counts as having arrived")
			}
		case <-time.After(5 * time.Minute):
			t.Error("the sender still waits")
		}
	})
}

func TestABusyHolderKeepsOneSnapshotOfAShardWaiting(t *testing.T) {
	h := startFollower(t)
	resume, outcomes := h.occupy(), make(chan string, 2)
	for range 2 {
		near, far := linkPair()
		defer far.Close()
		go h.ReceiveSnapshot(2, near)
		sendRecords(snapshotStartAt(10), rowRecord("row"))(far)
		go func() {
			if outcome, err := link.ReadValue[snapshotOutcome](far, link.Outcome); err == nil {
				outcomes <- outcome.Error
			}
		}()
	}
	func() {
		defer close(resume)
		if receive(t, outcomes) == "" {
			t.Error("a busy holder has taken a snapshot in")
		}
	}()
	if refusal := receive(t, outcomes); refusal != "" || h.row("row") != "set" {
		t.Errorf("the other snapshot was not taken in: %s", refusal)
	}
}
