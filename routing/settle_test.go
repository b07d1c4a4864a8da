package routing

import (
	"net/netip"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

func (c client) wantCodeFor(what string, id mailbox.ID, want mailbox.Code) {
	c.t.Helper()
	wantCode(c.t, "an ack of "+what, c.Settle(c.t.Context(), mailbox.Settlement{ID: id}), want)
	wantCode(c.t, "the mailbox of "+what, errorOf(c.MailboxOf(id)), want)
}

func TestAnAgentThatKnowsNoHoldersDoesNotDenyAReplicatedMessage(t *testing.T) {
	anyPort := netip.MustParseAddrPort("127.0.0.1:0")
	c := startClient(t, store.Options{}, Config{Name: "a", Cluster: &ClusterConfig{Key: []byte("a secret for the tests"), Gossip: anyPort, Peer: anyPort}})
	c.wantCodeFor("a replicated message", mailbox.NewID(1, store.Shard(7).Number()+1, 1), mailbox.ErrUnavailable)
	c.wantCodeFor("another agent's local message", mailbox.NewID(1, 1, 1), mailbox.ErrNoMessage)
	for _, text := range []string{"01234567-8980-4000-8000-000000000001", "ffffffff-ffff-ffff-ffff-ffffffffffff"} {
		id, err := mailbox.ParseID(text)
		check(t, err)
		c.wantCodeFor(text, id, mailbox.ErrNoMessage)
	}
}

func TestAnAgentWithoutAClusterDeniesEveryUnknownID(t *testing.T) {
	c := startClient(t, store.Options{}, Config{Name: "a"})
	c.wantCodeFor("a replicated message", mailbox.NewID(1, store.Shard(7).Number()+1, 1), mailbox.ErrNoMessage)

	check(t, c.SetReplicas(t.Context(), []string{"a"}, []string{"jobs"}))
	c.make("jobs")
	check(t, c.send("jobs", mailbox.Message{}))
	found, err := c.Peek(t.Context(), "jobs", mailbox.ID{}, 1)
	check(t, err)
	id := found[0].ID
	c.wantCodeFor("a mailbox that never was", mailbox.NewID(id.Tag(), id.Number()+1, 1), mailbox.ErrNoMessage)
	c.wantCodeFor("another cluster's message", mailbox.NewID(id.Tag()^1, id.Number(), 1), mailbox.ErrNoMessage)
}
