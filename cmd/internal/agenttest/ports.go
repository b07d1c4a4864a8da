package agenttest

import (
	"math/rand/v2"
	"net"
	"strconv"
	"testing"
	"time"
)

// Tests' ports and their claims lie below the range that outgoing connections
// and ":0" draw from, so the kernel gives none away while an agent restarts.
const (
	firstPort = 10_000
	portCount = 10_000
)

// FreePort returns a port that is free for TCP and UDP. Until t ends, no other
// test gets it, in this process or another, whether anything listens on it or not.
func FreePort(t testing.TB) int {
	t.Helper()
	var err error
	for range portCount {
		port := firstPort + rand.IntN(portCount)
		if err = reserve(t, port); err == nil {
			return port
		}
	}
	t.Fatalf("found no free port: %v", err)
	return 0
}

// reserve holds a socket on a companion port as its claim. The kernel allows
// only one such socket, and takes it back however the process ends.
func reserve(t testing.TB, port int) error {
	claim, err := net.ListenPacket("udp", Address(port+portCount))
	if err != nil {
		return err
	}
	if err := probe(port); err != nil {
		_ = claim.Close()
		return err
	}
	t.Cleanup(func() { _ = claim.Close() })
	return nil
}

// probe fails if a program that knows nothing of claims has the port.
func probe(port int) error {
	tcp, err := net.Listen("tcp", Address(port))
	if err != nil {
		return err
	}
	defer func() { _ = tcp.Close() }()
	udp, err := net.ListenPacket("udp", Address(port))
	if err != nil {
		return err
	}
	return udp.Close()
}

// Address is a port on loopback.
func Address(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// Dial connects to a port on loopback. The connection times out after Patience, and is closed when t ends.
func Dial(t testing.TB, port int) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", Address(port))
	NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	NoError(t, conn.SetDeadline(time.Now().Add(Patience)))
	return conn
}
