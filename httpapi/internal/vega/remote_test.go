package vega

import (
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

func TestMailboxOnAnotherAgent(t *testing.T) {
	place := webtest.Cluster(t)
	here := serve(t, routing.Config{Cluster: place})
	t.Run("alive", func(t *testing.T) {
		there := serve(t, routing.Config{Name: "there", Cluster: webtest.Cluster(t, place)})
		there.Want(200, "POST", "/mailbox/far", "")
		webtest.Eventually(t, "the agents know each other's mailboxes", func() bool {
			return strings.Contains(here.Do("GET", "/mailbox/far", "").Body, `\"there\"`)
		})
		for _, method := range []string{"GET", "DELETE"} {
			if reply := here.Do(method, "/mailbox/far", ""); reply.Status != 404 || !strings.Contains(reply.Body, `\"there\"`) {
				t.Errorf("%s: got %d %s", method, reply.Status, reply.Body)
			}
		}
		if reply := here.Do("DELETE", "/agents/there", ""); reply.Status != 409 {
			t.Errorf("forgetting a live agent: got %d %s", reply.Status, reply.Body)
		}
		here.Do("PUT", "/mailbox/m", "{}") // 200, or on a slow machine 202
		there.Want(200, "GET", "/mailbox/m?wait=20s", "")
		if ready := statsOf(t, here).Ready; ready != 1 {
			t.Errorf("this agent has %d copies", ready)
		}
	})
	if id := decode[message](t, here.Want(202, "PUT", "/mailbox/far", "{}")).ID; id == "" {
		t.Error("a queued put has no ID")
	}
}
