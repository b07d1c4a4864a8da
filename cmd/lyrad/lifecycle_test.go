package main_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestStartupRefusalsAreOneLine(t *testing.T) {
	t.Parallel()
	running := agenttest.Start(t)
	for want, args := range map[string][]string{
		"address already in use":  {"-http-port", fmt.Sprint(running.HTTPPort)},
		"another -line-port":      {"--line-port", fmt.Sprint(running.LinePort)},
		"locked by another lyrad": {"-data-dir", running.Dir},
		"-insecure":               {"-bind", "0.0.0.0"},
		"not defined: -colour":    {"-colour"},
		"-tls-key":                {"-tls-cert", "cert.pem"},
		"-cluster-key-file":       {"-join", "127.0.0.1:1"},
	} {
		wantOneLine(t, agenttest.New(t, args...), want)
	}
	running.Want(200, "GET", "/health", "")
}

func TestVersionAndVegadFlags(t *testing.T) {
	t.Parallel()
	if status, out := agenttest.New(t, "-version").Run(); status != 0 || !strings.HasPrefix(out, "lyrad ") {
		t.Errorf("-version: %d %q", status, out)
	}
	a := agenttest.New(t, "-consul-token", "hush", "-routing-prefix", "p", "-port", "0")
	a.Env = []string{"LYRA_LOG_FORMAT=json"}
	a.Start()
	a.Stop()
	log := a.Log()
	if strings.Count(log, "-join") != 1 || strings.Contains(log, "hush") || strings.Contains(log, "native") || !strings.Contains(log, a.Dir) {
		t.Errorf("the log is\n%s", log)
	}
	for line := range strings.Lines(log) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %s", line)
		}
	}
}

func TestACleanStopAnswersWaitingPolls(t *testing.T) {
	t.Parallel()
	a := agenttest.New(t)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		a.Start()
		a.Want(200, "POST", "/mailbox/jobs", "")
		agenttest.Dial(t, a.LinePort) // idle connections must not hold the stop up
		agenttest.Dial(t, a.HTTPPort)
		answered := make(chan agenttest.Reply)
		go func() {
			reply, _ := a.Try("GET", "/mailbox/jobs?wait=1h", "")
			answered <- reply
		}()
		agenttest.Eventually(t, "the poll waits", func() bool { return a.Stats("jobs").Waiters == 1 })
		a.Signal(signal)
		if reply, status := <-answered, a.Wait(); reply.Status != 503 || !strings.Contains(reply.Body, "stopping") || status != 0 {
			t.Errorf("%v: the poll got %d %s, and the agent exited with %d", signal, reply.Status, reply.Body, status)
		}
	}
}

func TestBelowTheFloorOnlyPutsAreRefused(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(200, "PUT", "/mailbox/jobs", "body=x")
	a.Stop()
	a.Args = []string{"-min-free-disk", "1EiB"}
	a.Start()
	a.Want(507, "PUT", "/mailbox/jobs", "body=y")
	a.Want(200, "DELETE", "/message/"+agenttest.Get[agenttest.Message](a, "/mailbox/jobs").ID, "")
}

func TestEveryPortSpeaksTLS(t *testing.T) {
	t.Parallel()
	certificate, certFile, keyFile := testCertificate(t)
	a := agenttest.Start(t, "-tls-cert", certFile, "-tls-key", keyFile)
	roots := x509.NewCertPool()
	roots.AddCert(certificate.Leaf)
	for port, talk := range map[int][2]string{
		a.HTTPPort:     {"GET /health HTTP/1.0\r\n\r\n", "HTTP/1.0 200"},
		a.LinePort:     {"p ping hi\n", "p ok hi\n"},
		a.TaskFluxPort: {"AN", "a\x01"},
		a.NativePort:   {"\x00\x02\x00\x01\x00\x00\x00\x00\x00\x00\x00\x07", "\x00\x02\x00\x02"}, // a yamux ping
	} {
		conn := tls.Client(agenttest.Dial(t, port), &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"})
		_, _ = io.WriteString(conn, talk[0])
		got := make([]byte, len(talk[1]))
		if _, err := io.ReadFull(conn, got); string(got) != talk[1] {
			t.Errorf("%q: got %q, %v", talk[0], got, err)
		}
	}
}

func metricOf(t testing.TB, a *agenttest.Agent, series string) float64 {
	t.Helper()
	_, rest, _ := strings.Cut(a.Want(200, "GET", "/metrics", "").Body, "\n"+series+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	if err != nil {
		t.Fatalf("there is no %s", series)
	}
	return value
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t, "-metrics-mailboxes", "2")
	const odd = `/mailbox/a%22b%5C` // a"b\
	a.Want(200, "POST", "/mailbox/dead", "")
	a.Want(200, "POST", "/mailbox/empty", "")
	a.Want(200, "POST", odd, `{"max_deliveries":2,"dead_letter":"dead"}`)
	a.Want(200, "PUT", odd, `[{},{},{},{}]`)
	a.Want(200, "PUT", odd+"?delay=1h", `{}`)
	for _, method := range []string{"PUT", "PUT", "DELETE"} {
		a.Want(200, method, "/message/"+agenttest.Get[agenttest.Message](a, odd).ID, "")
	}
	a.Want(200, "GET", odd, "")
	agenttest.Eventually(t, "the dead letter has moved", func() bool { return metricOf(t, a, "lyra_dead_letters_total") == 1 })
	for series, want := range map[string]float64{
		`lyra_mailbox_messages{mailbox="a\"b\\",state="ready"}`:   1,
		`lyra_mailbox_messages{mailbox="a\"b\\",state="leased"}`:  1,
		`lyra_mailbox_messages{mailbox="a\"b\\",state="delayed"}`: 1,
		`lyra_mailbox_messages{mailbox="dead",state="ready"}`:     1,
		`lyra_messages{state="ready"}`:                            2,
		`lyra_mailboxes_without_series`:                           3,
		`lyra_puts_total`:                                         6,
		`lyra_acks_total`:                                         1,
		`lyra_redeliveries_total`:                                 1,
		`lyra_connections{protocol="line"}`:                       0,
		`lyra_peers{state="alive"}`:                               0,
	} {
		if got := metricOf(t, a, series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
	for _, series := range []string{"lyra_disk_free_bytes", "lyra_sync_batch_records_sum", `lyra_mailbox_oldest_age_seconds{mailbox="dead"}`} {
		if metricOf(t, a, series) <= 0 {
			t.Errorf("%s is not above 0", series)
		}
	}
	a.Want(404, "GET", "/debug/pprof/heap", "")
}

func TestOnlyAdministratorsSeeTheWholeAgent(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t, "-pprof", "-config", tempFile(t, "lyra.toml", `
		users.root = {password = "r", admin = true}
		users.ann = {password = "a", put = ["*"], take = ["*"]}`))
	a.Want(200, "GET", "/health", "")
	for _, path := range []string{"/metrics", "/backup", "/debug/pprof/", "/debug/pprof/heap"} {
		a.Want(401, "GET", path, "")
		a.Want(403, "GET", path, "", "Authorization", "Basic YW5uOmE=")
		a.Want(200, "GET", path, "", "Authorization", "Basic cm9vdDpy")
	}
}
