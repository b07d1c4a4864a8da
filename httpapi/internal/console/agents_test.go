package console_test

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
)

// otherAgentVariable makes the test binary an agent. Two cannot share a process:
// starting Proto.Actor remote sets gRPC's global logger, which is a data race.
const otherAgentVariable = "CONSOLE_TEST_AGENT"

type otherAgent struct {
	Name    string
	Dir     string
	Cluster *routing.ClusterConfig
}

// runOtherAgent holds the mailbox eu/orders until its standard input ends.
func runOtherAgent(spec string) error {
	var other otherAgent
	if err := json.Unmarshal([]byte(spec), &other); err != nil {
		return err
	}
	st, err := store.Open(store.Options{Dir: other.Dir})
	if err != nil {
		return err
	}
	defer func() { _ = st.Close() }()
	router, err := routing.Start(routing.Config{Store: st, Name: other.Name, Cluster: other.Cluster})
	if err != nil {
		return err
	}
	defer router.Close()
	session, err := router.Open(context.Background(), routing.Login{})
	if err != nil {
		return err
	}
	if _, err := session.Declare(context.Background(), "eu/orders", mailbox.Settings{}); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

// startOtherAgent starts an agent that runs until stop is called, or the test ends.
func startOtherAgent(t *testing.T, name string, join netip.AddrPort) (stop func()) {
	spec, err := json.Marshal(otherAgent{name, t.TempDir(), onLoopback(t, join.String())})
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), otherAgentVariable+"="+string(spec)), os.Stderr
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		_ = input.Close()
		if err := cmd.Wait(); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return stop
}

func onLoopback(t *testing.T, join ...string) *routing.ClusterConfig {
	config := &routing.ClusterConfig{Key: []byte("a secret for the tests"), Join: join}
	for _, address := range []*netip.AddrPort{&config.Gossip, &config.Peer} {
		// Other tests' connections come from 127.0.0.1, so none of them takes the port in the meantime.
		listener, err := net.Listen("tcp", "127.0.0.77:0")
		if err != nil { // on a system with one loopback address
			listener, err = net.Listen("tcp", "127.0.0.1:0")
		}
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = listener.Close() }() // not sooner, or the two could be one
		*address = netip.MustParseAddrPort(listener.Addr().String())
	}
	return config
}

func TestAgentsAndOutboxes(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	place := onLoopback(t)
	s := webtest.Serve(t, agent(t, routing.Config{Name: "here", Cluster: place}))
	p := open(t, s.URL+"/#agents")
	p.see(".empty", "on its own")

	stop := startOtherAgent(t, "there", place.Gossip)
	webtest.Eventually(t, "a take is refused with the other agent's name", func() bool {
		reply := s.Do("GET", "/mailbox/eu%2Forders", "")
		return reply.Status == 404 && strings.Contains(reply.Body, `\"there\"`)
	})
	s.Want(404, "DELETE", "/mailbox/eu%2Forders", "")
	if all := s.Want(200, "GET", "/mailboxes?all=true", "").Body; all != `{"mailboxes":[{"name":"eu/orders","agents":["there"]}],"total":1}`+"\n" {
		t.Errorf("the cluster's list is %s", all)
	}
	stop()
	s.Want(202, "PUT", "/mailbox/eu%2Forders", message("waiting"))

	p.until(`/^there.*\s1\s+1$/s.test(document.querySelector('[aria-label=Agents] tr:nth-child(2)')?.innerText.trim())`)
	p.see("[aria-label=Outboxes]", "eu/orders there 1")
	p.screenshot("agents")
	p.press("eu/orders")
	p.see("[aria-label=Messages]", "waiting")
}
