package taskflux_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/binproto/taskflux"
	"github.com/lyra-mq/lyra/routing/access"
)

var users = []access.User{
	{Name: "root", Password: "secret", Admin: true},
	{Name: "ann", Password: "pass word", Put: []string{"a*"}},
}

func transcripts(t testing.TB) map[string][]string {
	paths, err := filepath.Glob("testdata/*.txt")
	if check(t, err); len(paths) == 0 {
		t.Fatal("no transcripts")
	}
	all := map[string][]string{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		check(t, err)
		all[strings.TrimSuffix(filepath.Base(path), ".txt")] = strings.Split(string(text), "\n")
	}
	return all
}

// TestTranscripts plays each file of testdata against a new agent, which has
// users if the file is login.txt. A line is one of these:
//
//	dial, connect     open a connection, without or with the handshake
//	> bytes           send: see wire
//	< bytes           expect; source< and dotnet< apply to one dialect
//	shutdown          close the client's sending side
//	closed            expect the end of the connection
func TestTranscripts(t *testing.T) {
	for name, lines := range transcripts(t) {
		for _, s := range []setup{
			{dialect: taskflux.Source}, {dialect: taskflux.Source, trickle: true},
			{dialect: taskflux.DotNet}, {dialect: taskflux.DotNet, trickle: true},
		} {
			if name == "login" {
				s.users = users
			}
			t.Run(fmt.Sprintf("%s/%s/trickle=%t", name, s.dialect, s.trickle), func(t *testing.T) {
				t.Parallel()
				play(t, s, lines)
			})
		}
	}
}

func play(t *testing.T, s setup, lines []string) {
	a := start(t, s)
	var c client
	var at int
	defer func() {
		if t.Failed() {
			t.Logf("at line %d: %s", at+1, lines[at])
		}
	}()
	for at = range lines {
		switch verb, rest, _ := strings.Cut(lines[at], " "); verb {
		case "dial":
			c = a.dial()
		case "connect":
			c = a.connect()
		case ">":
			c.send(rest)
		case "<", string(s.dialect) + "<":
			c.want(strings.ReplaceAll(rest, "$ADDRESS", a.address))
		case "shutdown":
			check(t, c.CloseWrite())
		case "closed":
			c.wantEnd()
		case "", "#", "source<", "dotnet<":
		default:
			t.Fatal("not a line of a transcript")
		}
	}
	check(t, c.CloseWrite())
	c.wantEnd()
}

// FuzzConnection sends anything. The server must answer in whole packets, end
// the connection when the input ends, and keep no lease.
func FuzzConnection(f *testing.F) {
	for _, lines := range transcripts(f) {
		var seed []byte
		for _, line := range append(lines, "dial") {
			if sent, ok := strings.CutPrefix(line, "> "); ok {
				seed = append(seed, wire(f, sent)...)
			} else if line == "dial" || line == "connect" {
				if f.Add(seed); line == "dial" {
					seed = nil
				} else {
					seed = wire(f, handshake)
				}
			}
		}
	}
	a := start(f, setup{dialect: taskflux.Source})
	f.Fuzz(func(t *testing.T, input []byte) {
		a := &agent{t: t, router: a.router, address: a.address}
		c := a.dial()
		check(t, c.SetLinger(0)) // or closed connections would use up the ports
		go func() {
			_, _ = c.Write(input)
			_ = c.CloseWrite()
		}()
		checkPackets(t, c.rest())

		session := a.session()
		for _, name := range session.List(true) {
			a.awaitIdle(name)
			if _, err := session.Purge(t.Context(), name); err == nil {
				_ = session.Abandon(t.Context(), name, actors.KeepReferrers) // the system's stay
			}
		}
	})
}
