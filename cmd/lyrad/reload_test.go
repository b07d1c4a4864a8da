package main_test

import (
	"bufio"
	"crypto/tls"
	"encoding/base64"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// hangUp sends SIGHUP, and waits for a new line in the log.
func hangUp(t *testing.T, a *agenttest.Agent, want string) {
	t.Helper()
	before := len(a.Log())
	a.Signal(syscall.SIGHUP)
	agenttest.Eventually(t, "the log says "+want, func() bool { return strings.Contains(a.Log()[before:], want) })
}

func basicAuth(login string) []string {
	return []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(login))}
}

func TestSIGHUPReloadsTheUsers(t *testing.T) {
	t.Parallel()
	path := tempFile(t, "lyra.toml", `users.ann = {password = "old", take = ["a"]}`)
	rewrite := func(text string) { noError(t, os.WriteFile(path, []byte(text), 0o600)) }
	a := agenttest.Start(t, "-config", path)
	open := agenttest.Dial(t, a.LinePort)
	replies := bufio.NewReader(open)
	talk := func(send, want string) {
		t.Helper()
		_, _ = io.WriteString(open, send+"\n")
		if got, err := replies.ReadString('\n'); !strings.HasPrefix(got, want) {
			t.Fatalf("%q: got %q, %v; want %q", send, got, err, want)
		}
	}
	talk("1 auth --confirm ann old", "1 ok")
	talk("2 publish --confirm e x", "2 error")

	rewrite("max-waiters = 5\n" + `users.ann = {password = "new", put = ["*"]}`)
	hangUp(t, a, "reloaded the users")
	a.Want(401, "POST", "/mailbox/a", "", basicAuth("ann:old")...)
	a.Want(200, "POST", "/mailbox/a", "", basicAuth("ann:new")...)
	talk("3 publish --confirm e x", "3 ok")
	if !strings.Contains(a.Log(), "settings=max-waiters\n") {
		t.Error("the log does not name the setting that needs a restart")
	}

	for text, cause := range map[string]string{"\nusers.ann = {": "line 2", "": "no user would be left", "users.bob = {}": "password_hash"} {
		rewrite(text)
		hangUp(t, a, cause)
		a.Want(200, "POST", "/mailbox/a", "", basicAuth("ann:new")...)
	}

	rewrite(`users.bob = {password = "b", admin = true}`)
	hangUp(t, a, "reloaded the users")
	talk("4 publish --confirm e x", "4 error")
	a.Stop()
}

func TestARenewedCertificateIsServedOnEveryPort(t *testing.T) {
	t.Parallel()
	first, certFile, keyFile := testCertificate(t)
	second, secondCertFile, secondKeyFile := testCertificate(t)
	a := agenttest.Start(t, "-tls-cert", certFile, "-tls-key", keyFile)
	wantServed := func(want tls.Certificate) {
		t.Helper()
		for _, port := range []int{a.HTTPPort, a.NativePort, a.LinePort, a.TaskFluxPort} {
			conn := tls.Client(agenttest.Dial(t, port), &tls.Config{InsecureSkipVerify: true})
			noError(t, conn.Handshake())
			if !conn.ConnectionState().PeerCertificates[0].Equal(want.Leaf) {
				t.Fatalf("port %d serves the wrong certificate", port)
			}
		}
	}
	noError(t, os.Rename(secondCertFile, certFile)) // and not yet its key
	hangUp(t, a, "cannot reload the certificate")
	wantServed(first)
	noError(t, os.Rename(secondKeyFile, keyFile))
	wantServed(second)
	hangUp(t, a, "reloaded the certificate")
	noError(t, os.Remove(keyFile))
	wantServed(second)
}

func TestNoSignalEndsTheAgentInSilence(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t)
	for _, signal := range []syscall.Signal{syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGPIPE, syscall.SIGALRM, syscall.SIGXFSZ} {
		a.Signal(signal)
	}
	hangUp(t, a, "reloaded")
	a.Want(200, "GET", "/health", "")
	a.Stop()
	if !strings.Contains(a.Log(), "signal=terminated") {
		t.Error("the log does not name the signal")
	}
}

func TestTheAgentOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	a := agenttest.New(t)
	// The reader closes its end before it passes on the line that Start waits for.
	a.Wrapper = []string{"bash", "-c", `exec "$@" 2> >(line=$(grep -m1 "lyrad started"); exec <&-; echo "$line")`, "bash"}
	a.Start()
	a.Stop() // which logs
}
