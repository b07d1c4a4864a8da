package keuss_test

import (
	"net/netip"
	"testing"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
)

func TestACommitIsNotDeniedByAnAgentThatMayNotKnowItsMailbox(t *testing.T) {
	anyPort := netip.MustParseAddrPort("127.0.0.1:0")
	cluster := &routing.ClusterConfig{Key: []byte("a secret for the tests"), Gossip: anyPort, Peer: anyPort}
	s := webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{Name: "a", Cluster: cluster})}))
	s.Want(200, "PUT", queue, "{}", "Content-Type", "application/json")
	s.Want(503, "PATCH", queue+"/commit/"+mailbox.NewID(1, store.Shard(0).Number()+1, 1).String(), "")
	s.Want(404, "PATCH", queue+"/commit/"+mailbox.NewID(1, 1, 1).String(), "")
}
