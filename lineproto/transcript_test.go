package lineproto_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

var users = []access.User{
	{Name: "root", Password: "two words", Admin: true},
	{Name: "ann", Password: "secret", Put: []string{"orders.*"}, Take: []string{"ann.*"}},
}

// trickle makes each of the server's reads return one byte.
type trickle struct{ net.Conn }

func (c trickle) Read(p []byte) (int, error) { return c.Conn.Read(p[:min(len(p), 1)]) }

func readTranscripts() map[string][]string {
	byName := map[string][]string{}
	for _, file := range must(os.ReadDir("testdata")) {
		if name, ok := strings.CutSuffix(file.Name(), ".txt"); ok {
			byName[name] = strings.Split(string(must(os.ReadFile(filepath.Join("testdata", file.Name())))), "\n")
		}
	}
	return byName
}

// visible lets a transcript show what an editor would not.
var visible = strings.NewReplacer("␣", " ", "␍", "\r", "␉", "\t")

// TestTranscripts plays each file of testdata against a new agent, which has
// users if the file is auth.txt. A line is one of these:
//
//	a> text            client a sends a line; it connects on first use
//	a< text            client a expects a line: see client.want
//	a. text            client a closes its side after this text, and expects the rest by a<
//	a!                 client a expects the end of its connection
//	put queue "body"   another protocol puts a message
//	limit queue n      another protocol sets max_messages
//	abandon queue      another protocol deletes a queue
//	restart            the agent stops and starts
//
// At the end, no client that is still connected may have anything left to read.
func TestTranscripts(t *testing.T) {
	for name, lines := range readTranscripts() {
		for mode, wrap := range map[string]func(net.Conn) net.Conn{
			"whole": nil, "trickle": func(c net.Conn) net.Conn { return trickle{c} },
		} {
			t.Run(name+"/"+mode, func(t *testing.T) {
				t.Parallel()
				a := agent{wrap: wrap}
				if name == "auth" {
					a.users = users
				}
				p := player{a.start(t), map[string]*client{}}
				p.play(lines)
			})
		}
	}
}

type player struct {
	*agent
	clients map[string]*client
}

func (p player) play(lines []string) {
	where := "the end"
	defer func() {
		if p.t.Failed() {
			p.t.Logf("at %s", where)
		}
	}()
	for i, line := range lines {
		if where = fmt.Sprintf("line %d: %s", i+1, line); line != "" && line[0] != '#' {
			verb, rest, _ := strings.Cut(line, " ")
			p.step(verb, visible.Replace(rest))
		}
	}
	for name, c := range p.clients {
		where = "the end, for client " + name
		c.wantQuiet()
	}
}

func (p player) step(verb, rest string) {
	ctx := p.t.Context()
	switch queue, value, _ := strings.Cut(rest, " "); verb {
	case "restart":
		p.restart()
		clear(p.clients)
	case "put":
		message := &mailbox.Message{Body: []byte(must(strconv.Unquote(value)))}
		must(p.session().Put(ctx, routing.Put{Mailbox: queue, Messages: []*mailbox.Message{message}}))
	case "limit":
		check(p.t, p.session().Configure(ctx, queue, func(s *mailbox.Settings) error {
			s.MaxMessages = new(int64(must(strconv.Atoi(value))))
			return nil
		}))
	case "abandon":
		check(p.t, p.session().Abandon(ctx, queue, actors.KeepReferrers))
	default:
		p.clientStep(verb[:len(verb)-1], verb[len(verb)-1], rest)
	}
}

func (p player) clientStep(name string, step byte, text string) {
	if p.clients[name] == nil {
		p.clients[name] = p.dial()
	}
	switch c := p.clients[name]; step {
	case '>':
		c.write(text + "\n")
	case '<':
		c.want(text)
	case '.':
		c.write(text)
		check(p.t, c.conn.CloseWrite())
	case '!':
		c.wantEnd()
		delete(p.clients, name)
	default:
		p.t.Fatal("not a line of a transcript")
	}
}

var wellFormed = regexp.MustCompile(`^[^ \t\r\n]+ (ok .*|error [a-z-]+-[0-9a-f]{6})\n$`)

// FuzzConnection sends anything. The server must answer in well-formed lines,
// blame no internal error, end the connection when the input ends, and keep no
// consumer or lease.
func FuzzConnection(f *testing.F) {
	for _, lines := range readTranscripts() {
		var all string
		for _, line := range lines {
			if verb, text, _ := strings.Cut(line, " "); strings.HasSuffix(verb, ">") {
				all += visible.Replace(text) + "\n"
			}
		}
		f.Add(all)
	}
	for _, seed := range []string{
		"", "\n", " \n", "x", "\r ", "\xff\x00 publish \xff \xff\n", "POST / HTTP/1.1\r\n", "e _eval [,]\ne _eval [\n",
		"c consume q e --manual-ack\nm publish e \r\r\nd delete_queue q\n", "r rebind q a --remove-mask ( \\ *\n",
	} {
		f.Add(seed)
	}
	shared := agent{}.start(f)
	f.Fuzz(func(t *testing.T, input string) {
		a := &agent{t: t, router: shared.router, address: shared.address}
		c := a.dial()
		defer c.kill() // a gentle close would keep the port for a minute
		go func() {
			_, _ = io.WriteString(c.conn, input)
			_ = c.conn.CloseWrite()
		}()
		_ = c.conn.SetReadDeadline(time.Now().Add(patience))
		output, err := io.ReadAll(c.in)
		check(t, err)
		for line := range strings.Lines(string(output)) {
			if !wellFormed.MatchString(line) || strings.HasPrefix(line[strings.Index(line, " "):], " error internal-error-") {
				t.Fatalf("the server sent %q", line)
			}
		}
		session := a.session()
		for _, queue := range session.List(true) {
			eventually(t, queue+" is idle", func() bool {
				stats, _ := session.Stats(queue) // it may have deleted itself
				return stats.Waiters+stats.Leased == 0
			})
			_, _ = session.Purge(t.Context(), queue)
			_ = session.Abandon(t.Context(), queue, actors.KeepReferrers)
		}
	})
}
