package main_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestConnectionsOverTheLimitAreToldSo(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t, "-max-connections", "2")
	for port, want := range map[int]string{a.LinePort: "too-many-connections", a.HTTPPort: "-max-connections", a.TaskFluxPort: "connections"} {
		first := agenttest.Dial(t, port)
		agenttest.Dial(t, port)
		if got, _ := io.ReadAll(agenttest.Dial(t, port)); !strings.Contains(string(got), want) {
			t.Errorf("the third connection got %q, want %q", got, want)
		}
		noError(t, first.Close())
	}
	agenttest.Eventually(t, "there is room again", func() bool {
		reply, _ := a.Try("GET", "/health", "")
		return reply.Status == 200
	})
}

func TestAStartedRequestMustFinish(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := agenttest.Start(t, "-request-timeout", "3s")
	idle := agenttest.Dial(t, a.LinePort)
	for _, c := range []struct {
		port        int
		start, want string
	}{
		{a.HTTPPort, "PUT /mailbox/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\nbody=", "408"},
		{a.HTTPPort, "GET /health HTTP/1.1\r\nHo", "408"},
		{a.LinePort, "m publish e hal", "line-too-slow"},
	} {
		conn := agenttest.Dial(t, c.port)
		_, _ = io.WriteString(conn, c.start)
		if got, err := io.ReadAll(conn); err != nil || !strings.Contains(string(got), c.want) {
			t.Errorf("%q: got %q, %v; want %q and the end", c.start, got, err, c.want)
		}
	}
	// Waiting is not slowness.
	a.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(204, "GET", "/mailbox/jobs?wait=3.5", "")
	_, _ = io.WriteString(idle, "p ping\n")
	if got, err := bufio.NewReader(idle).ReadString('\n'); got != "p ok \n" {
		t.Errorf("an idle connection: %q, %v", got, err)
	}
}

// startCapped starts an agent with 1 GiB. The floods are larger, so one that held them would die.
func startCapped(t *testing.T) *agenttest.Agent {
	if _, err := exec.LookPath("prlimit"); err != nil {
		t.Skip("this test needs prlimit")
	}
	a := agenttest.New(t)
	a.Plain, a.Wrapper = true, []string{"prlimit", fmt.Sprint("--data=", 1<<30)}
	a.Start()
	return a
}

func TestAFloodFitsUnderAMemoryCap(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	const size = 15 << 20
	a := startCapped(t)
	a.Want(200, "POST", "/mailbox/refusing", `{"max_messages":0}`)
	a.Want(200, "POST", "/mailbox/large", "")
	large := bytes.Repeat([]byte("x"), size)
	for range 80 {
		a.Want(200, "PUT", "/mailbox/large", "body="+string(large))
	}
	post := func(contentType string, length int) string {
		return fmt.Sprintf("PUT /mailbox/refusing HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Type: %s\r\nContent-Length: %d\r\n\r\n", contentType, length)
	}
	const msgpack = "application/msgpack"
	var clients sync.WaitGroup
	for _, flood := range []struct {
		clients, port int
		head          string
		body          []byte
		want          string
	}{
		{60, a.HTTPPort, post("application/x-www-form-urlencoded", size+5) + "body=", large, " 429 "},
		{40, a.LinePort, "m publish --confirm e ", append(large[:size:size], '\n'), "m ok"},
		{4, a.LinePort, "m publish e ", bytes.Repeat(large, 3), "line-too-long"},
		{4, a.HTTPPort, post(msgpack, size), bytes.Repeat([]byte{0x91}, size), "nest"},
		{4, a.HTTPPort, post(msgpack, 11) + "\x81\xa4body\xc6\xff\xff\xff\xff", nil, "cut short"},
		{4, a.HTTPPort, post(msgpack, size+5) + "\xdd\x00\xf0\x00\x00", bytes.Repeat([]byte{0x80}, size), " 413 "},
		{4, a.HTTPPort, post("application/json", size+16) + `{"headers":{"a":`, bytes.Repeat([]byte("["), size), " 400 "},
		{4, a.HTTPPort, post("application/json", size+4) + "[{}", append(bytes.Repeat([]byte(",{}"), size/3), ']'), " 413 "},
		{4, a.HTTPPort, post("application/json", 1<<40), nil, " 413 "},
		{4, a.HTTPPort, "GET /health HTTP/1.1\r\nX: ", large[:200<<10], " 431 "},
	} {
		for range flood.clients {
			conn := agenttest.Dial(t, flood.port)
			go func() { _, _ = (&net.Buffers{[]byte(flood.head), flood.body}).WriteTo(conn) }()
			clients.Go(func() {
				got := make([]byte, 1024)
				n, _ := conn.Read(got)
				if reply := string(got[:n]); !strings.Contains(reply, flood.want) && !strings.Contains(reply, "limit") {
					t.Errorf("want %q, got %q", flood.want, reply[max(0, n-200):])
				}
			})
		}
	}
	// And clients that ask for large messages, and never read them.
	for range 100 {
		_, _ = io.WriteString(agenttest.Dial(t, a.HTTPPort), "GET /mailbox/large?lease=0&wait=5 HTTP/1.1\r\nHost: localhost\r\n\r\n")
	}
	clients.Wait()
	for range 40 {
		_, _ = io.WriteString(agenttest.Dial(t, a.LinePort), "c1 consume large\nc2 consume large\n")
	}
	agenttest.Eventually(t, "consumers have all the messages", func() bool { return a.Stats("large").Leased == 80 })
	a.Want(200, "POST", "/mailbox/small", "")
	a.Want(200, "PUT", "/mailbox/small", "body=still+here")
	a.Want(200, "GET", "/mailbox/small", "")
	t.Logf("peak memory: %d MiB", a.Memory("VmHWM")>>20)
}
