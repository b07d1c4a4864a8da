package replication

import (
	"net"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// openDataLane opens a link to an agent, as another agent that the test plays.
func openDataLane(t *testing.T, to *testAgent) *route {
	near, far := net.Pipe()
	to.Node.accept(far) // testAgent has a field of that name
	conn := link.New(near)
	t.Cleanup(conn.Close)
	link.SendValue(conn, link.Hello, &hello{Lane: dataLane, Identity: "forwarder", To: to.store.Identity(), Plan: encodeRow(to.plan.Load())})
	must(link.ReadValue[hello](conn, link.Hello))
	return &route{conn: conn}
}

func TestLateRequestsFromBeforeARestartDoubleNoPut(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	jobs, shard := a.declare("jobs", mailbox.Settings{}), forward.ShardFor("jobs")
	l := a.leaders[shard].Load()
	// attachAndPut sends the first put of a run in a new session, and waits for its answer or the link's end.
	attachAndPut := func(r *route, run, session uint64, body string) error {
		r.Send(&protocol.Request{Op: protocol.Attach, Shard: shard, Session: session, Args: &protocol.Arguments{Epoch: l.Epoch(), Run: run}})
		r.Send(&protocol.Request{
			Op: protocol.Put, Shard: shard, Session: session, Number: 1, Mailbox: l.Registry().Lookup("jobs").Number(),
			Put: &protocol.PutArguments{Messages: message(body)},
		})
		for {
			_, payload, err := r.conn.Read()
			if err != nil {
				return err
			}
			if reply := must(protocol.Parse[protocol.Reply](payload)); reply.Number == 1 {
				return reply.Error.Err()
			}
		}
	}
	before, after := openDataLane(t, a), openDataLane(t, a)
	check(t, attachAndPut(after, 2, 1, "new"))
	_ = attachAndPut(before, 1, 1, "late")     // Its sender is dead, so the answer does not matter.
	check(t, attachAndPut(after, 2, 2, "new")) // as when the first answer is lost
	wantBodies(t, jobs, "new")
}

func TestALinkThatARejoinHasMissedIsReplaced(t *testing.T) {
	net := newQuickNet(t)
	holder := net.startHolders("a")[0]
	other := net.start("other", t.TempDir())
	seen := holder.peers.get(other.store.Identity())
	eventually(t, "the two are linked", func() bool { return seen.live() != nil })
	other.changing.Lock()
	renewed := other.self.Load().asNewMember()
	other.self.Store(&renewed)
	other.changing.Unlock()
	eventually(t, "its statuses come under the new member ID", func() bool {
		s := seen.status.Load()
		return s != nil && s.member == renewed.Member
	})
}
