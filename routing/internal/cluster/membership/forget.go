package membership

import (
	"encoding/json"
	"strconv"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// forgottenPrefix and an identity are a key in the shared map. The value is the
// Boot of the last run that is forgotten, so the agent may come back.
const forgottenPrefix = "forgotten/"

// Forget has every agent drop the agents of this name that are not alive, and
// returns their identities. It does not wait for that to happen.
func (n *Node) Forget(name string) (identities []string, err error) {
	running := name == n.self.Name
	for _, p := range n.Peers() {
		if p.Name != name {
			continue
		}
		if p.State == Alive {
			running = true
		} else if err := n.setForgotten(p.Identity, strconv.AppendInt(nil, p.Boot, 10)); err != nil {
			return nil, err
		} else {
			identities = append(identities, p.Identity)
		}
	}
	switch {
	case len(identities) > 0:
		return identities, nil
	case running:
		return nil, mailbox.ErrInUse.With("agent %q is alive; stop it first", name)
	}
	return nil, mailbox.ErrNotFound.With("there is no agent %.255q", name)
}

func (n *Node) setForgotten(identity string, boot json.RawMessage) error {
	return n.config.Shared.Update(forgottenPrefix+identity, func(json.RawMessage) (json.RawMessage, error) { return boot, nil })
}

func (n *Node) onForgotten(identity string, _ json.RawMessage) {
	n.Post(func() { n.dropIfForgotten(identity) })
}

// dropIfForgotten drops an agent that the shared map says is forgotten. It keeps
// one that is alive from here: only the other side of a partition has lost it.
func (n *Node) dropIfForgotten(identity string) {
	boot, err := strconv.ParseInt(string(n.config.Shared.Get(forgottenPrefix+identity)), 10, 64)
	if err != nil {
		return
	}
	if identity == n.self.Identity { // It is back, and must not be forgotten again at its next absence.
		_ = n.setForgotten(identity, nil)
		return
	}
	if p := n.Peer(identity); p.State != Unknown && p.State != Alive && p.Boot <= boot {
		n.config.Log.Info("agent forgotten", "name", p.Name, "address", p.Gossip)
		n.peers.remove(identity)
		n.handler.PeerChanged(Peer{Member: wire.Member{Identity: identity}})
	}
}
