package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestMain(m *testing.M) { agenttest.Main(m) }

// quickExit spares each process the second that the race detector sleeps.
const quickExit = "atexit_sleep_ms=0"

// TestScripts gives each script an agent of its own, not started yet, and
// points LYRA_URL at it. $FREE_PORT is a port on which nothing listens.
func TestScripts(t *testing.T) {
	bin := filepath.Dir(agenttest.Binary(t, "lyra"))
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			a := agenttest.New(env.T().(testing.TB))
			env.Values[agentKey{}] = a
			env.Setenv("PATH", bin+string(os.PathListSeparator)+env.Getenv("PATH"))
			env.Setenv("GORACE", quickExit)
			env.Setenv("LYRA_URL", a.URL())
			env.Setenv("ADDRESS", agenttest.Address(a.HTTPPort))
			env.Setenv("FREE_PORT", strconv.Itoa(agenttest.FreePort(t)))
			env.Setenv("NATIVE_PORT", strconv.Itoa(a.NativePort))
			env.Setenv("LINE_PORT", strconv.Itoa(a.LinePort))
			env.Setenv("TASKFLUX_PORT", strconv.Itoa(a.TaskFluxPort))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"agent": agentCommand, "exits": exitsCommand, "holds": holdsCommand, "bodies": bodiesCommand,
			"await": awaitCommand, "write": writeCommand, "mode": modeCommand, "certificate": certificateCommand,
			"capture": captureCommand,
		},
	})
}

type agentKey struct{}

func agentOf(ts *testscript.TestScript) *agenttest.Agent {
	return ts.Value(agentKey{}).(*agenttest.Agent)
}

// agent start [FLAG...] | stop | kill | restore FILE
func agentCommand(ts *testscript.TestScript, _ bool, args []string) {
	switch a := agentOf(ts); args[0] {
	case "start":
		a.Args = args[1:]
		a.Start()
	case "stop":
		a.Stop()
	case "kill":
		a.Kill()
	case "restore":
		a.Dir, a.Args = ts.MkAbs("restored"), []string{"-restore", ts.MkAbs(args[1])}
		if status, output := a.Run(); status != 0 {
			ts.Fatalf("lyrad -restore: %s", output)
		}
	default:
		ts.Fatalf("unknown verb %q", args[0])
	}
}

// exits CODE PROGRAM [ARG...] also requires exactly one line on standard error.
func exitsCommand(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
	if n := strings.Count(ts.ReadFile("stderr"), "\n"); n != 1 {
		ts.Fatalf("standard error has %d lines", n)
	}
}

// holds NAME READY LEASED DELAYED [WAITERS] waits for those figures.
func holdsCommand(ts *testscript.TestScript, _ bool, args []string) {
	want := strings.Join(args[1:], " ") + " "
	agenttest.Eventually(scriptT{ts: ts}, "the figures are "+want, func() bool {
		s := agentOf(ts).Stats(args[0])
		return strings.HasPrefix(fmt.Sprintf("%d %d %d %d ", s.Ready, s.Leased, s.Delayed, s.Waiters), want)
	})
}

// bodies NAME [BODY...] compares all that a mailbox holds. Bodies have Go's escapes.
func bodiesCommand(ts *testscript.TestScript, _ bool, args []string) {
	var got, want []string
	for _, m := range agentOf(ts).Messages(args[0]) {
		got = append(got, string(m.Body))
	}
	for _, body := range args[1:] {
		want = append(want, unescape(ts, body))
	}
	if fmt.Sprintf("%q", got) != fmt.Sprintf("%q", want) {
		ts.Fatalf("got %q, want %q", got, want)
	}
}

// await FILE [PATTERN] waits for a file that matches.
func awaitCommand(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile(strings.Join(args[1:], ""))
	agenttest.Eventually(scriptT{ts: ts}, "the file is there and matches", func() bool {
		data, err := os.ReadFile(ts.MkAbs(args[0]))
		return err == nil && pattern.Match(data)
	})
}

// capture VARIABLE FILE PATTERN sets a variable to what the pattern's group matches.
func captureCommand(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[2]).FindStringSubmatch(ts.ReadFile(args[1]))
	if match == nil {
		ts.Fatalf("nothing matches")
	}
	ts.Setenv(args[0], match[1])
}

// write FILE TEXT writes text that has Go's escapes.
func writeCommand(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(unescape(ts, args[1])), 0o600))
}

func unescape(ts *testscript.TestScript, text string) string {
	text, err := strconv.Unquote(`"` + text + `"`)
	ts.Check(err)
	return text
}

// mode FILE OCTAL
func modeCommand(ts *testscript.TestScript, _ bool, args []string) {
	info, err := os.Stat(ts.MkAbs(args[0]))
	ts.Check(err)
	if got := fmt.Sprintf("%o", info.Mode().Perm()); got != args[1] {
		ts.Fatalf("the mode is %s", got)
	}
}

// certificate writes cert.pem and key.pem: package httptest's, which are good for 127.0.0.1.
func certificateCommand(ts *testscript.TestScript, _ bool, _ []string) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	pair := server.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs("cert.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}), 0o600))
	ts.Check(os.WriteFile(ts.MkAbs("key.pem"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
}

// scriptT makes agenttest.Eventually fail at the script's line.
type scriptT struct {
	testing.TB
	ts *testscript.TestScript
}

func (scriptT) Helper()                             {}
func (t scriptT) Fatalf(format string, args ...any) { t.ts.Fatalf(format, args...) }
