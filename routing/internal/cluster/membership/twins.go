package membership

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// A twin is an agent that runs on a copy of another running agent's data
// directory, and so has its identity. One that finds the other at its start
// does not start. If they meet later, the run with the higher Boot counts as the
// agent, but shipments are taken from both, so that neither's outboxes are stranded.

// refuseTwin fails if another run of this agent answers a probe. memberlist's
// word is not enough: it lists a run that has crashed as alive for some seconds.
func (n *Node) refuseTwin() error {
	for _, run := range n.running.all() {
		if n.isTwin(run) && n.answersProbe(run) {
			return fmt.Errorf("agent %q at %s already runs on a copy of this data directory; stop it, or give this agent an empty directory", run.Name, run.Gossip)
		}
	}
	return nil
}

func (n *Node) isTwin(run wire.Member) bool {
	return run.Identity == n.self.Identity && run.Gossip != n.self.Gossip
}

func (n *Node) answersProbe(run wire.Member) bool {
	address, err := netip.ParseAddrPort(run.Gossip)
	if err == nil {
		_, err = n.members.Ping(memberName(run), net.UDPAddrFromAddrPort(address))
	}
	return err == nil
}

// twinChanged handles memberlist's word on another run of this agent.
func (n *Node) twinChanged(run wire.Member, alive bool) {
	if !alive { // The others may have taken it for this agent, and wait to hear from this one.
		n.Announce(n.handler.Summary(), n.Members(true)...)
		return
	}
	go func() {
		if n.answersProbe(run) {
			n.config.Log.Error("another agent runs on a copy of this data directory; stop one of the two", "address", run.Gossip)
		}
	}()
}

// admitOtherRun makes sure of a link to a run that is not its agent's current
// one. It reports false for a run that has ended.
func (n *Node) admitOtherRun(run wire.Member) bool {
	t := n.peers
	if _, linked := t.otherRuns[run]; linked {
		return true
	}
	if !n.running.has(run) {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.otherRuns[run] = t.newLink(run)
	return true
}

func (n *Node) dropOtherRun(run wire.Member) {
	t := n.peers
	if l, linked := t.otherRuns[run]; linked {
		t.mu.Lock()
		delete(t.otherRuns, run)
		t.mu.Unlock()
		n.transport.drop(l)
	}
}
