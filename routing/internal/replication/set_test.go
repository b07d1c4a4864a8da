package replication

import (
	"errors"
	"net"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
)

func TestNamingTheFirstHoldersWaitsForAnAgentThatIsStarting(t *testing.T) {
	for _, lateOne := range []string{"founder", "other"} {
		t.Run(lateOne, func(t *testing.T) {
			n := newQuickNet(t)
			asked, late := n.start("a", t.TempDir()), n.start("b", t.TempDir())
			if lateFounds := late.store.Identity() < asked.store.Identity(); lateFounds != (lateOne == "founder") {
				asked, late = late, asked
			}
			agentNetwork{late}.HandleStreams(func(conn net.Conn) { // It turns the first link away.
				agentNetwork{late}.HandleStreams(late.Node.accept)
				_ = conn.Close()
			})
			check(t, asked.SetHolders(t.Context(), []string{late.name}, nil))
		})
	}
}

func TestNamingTheFirstHoldersFailsIfAnAgentNeverAnswers(t *testing.T) {
	n := newNet(t)
	a := n.start("a", t.TempDir())
	agentNetwork{n.start("b", t.TempDir())}.HandleStreams(nil)
	if err := a.SetHolders(t.Context(), []string{"b"}, nil); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("got %v, want unavailable", err)
	}
}
