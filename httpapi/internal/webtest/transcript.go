package webtest

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Transcripts plays each file that matches a glob against a server of its own.
//
//	# A comment.
//	> PUT /mailbox/jobs            a request, sent as written, with Host and Content-Length added
//	> Content-Type: text/plain
//	>                              ends the headers; the rest is the body
//	> hello
//	< 200                          the status; "200 eventually" repeats the request until all matches
//	< X-Id: {{id}}                 a header that must be there; "X-Id:" is one that must not
//	<                              ends the headers; without this line the body is not checked
//	< {"n":{{*}},"id":"{{id}}"}    the whole body, but for its last line break and any CRs
//
// {{name}} matches any text within a line the first time, and stands for that
// text from then on, in requests too. {{*}} matches any text within a line, and
// {{...}} any text at all.
func Transcripts(t *testing.T, glob string, serve func(*testing.T) *Server) {
	files, err := filepath.Glob(glob)
	if err != nil || len(files) == 0 {
		t.Fatalf("no transcripts match %s: %v", glob, err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			p := player{t: t, address: serve(t).Listener.Addr().String(), names: map[string]string{}}
			for _, x := range parse(t, file) {
				p.play(x)
			}
		})
	}
}

type exchange struct {
	where          string
	request, reply []string
}

func parse(t *testing.T, file string) (exchanges []*exchange) {
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	var x *exchange
	for i, line := range strings.Split(string(text), "\n") {
		if line == "" || line[0] == '#' {
			continue
		}
		if line[0] == '>' && (x == nil || x.reply != nil) {
			x = &exchange{where: fmt.Sprintf("%s:%d", file, i+1)}
			exchanges = append(exchanges, x)
		}
		switch rest := strings.TrimPrefix(line[1:], " "); {
		case line[0] == '>':
			x.request = append(x.request, rest)
		case line[0] == '<' && x != nil:
			x.reply = append(x.reply, rest)
		default:
			t.Fatalf("%s:%d: a line must begin with >, < or #", file, i+1)
		}
	}
	if x == nil || x.reply == nil {
		t.Fatalf("%s must end with a reply", file)
	}
	return exchanges
}

// split divides lines at the first empty one.
func split(lines []string) (head []string, body string, hasBody bool) {
	for i, line := range lines {
		if line == "" {
			return lines[:i], strings.Join(lines[i+1:], "\n"), true
		}
	}
	return lines, "", false
}

type player struct {
	t       *testing.T
	address string
	names   map[string]string
}

var placeholder = regexp.MustCompile(`\{\{([\w.*]+)\}\}`)

func (p *player) play(x *exchange) {
	status, retry := strings.CutSuffix(x.reply[0], " eventually")
	for deadline := time.Now().Add(timeout); ; time.Sleep(5 * time.Millisecond) {
		reply, learned := p.send(x), map[string]string{}
		problem := p.compare(status, x.reply[1:], reply, learned)
		if problem == "" {
			for name, value := range learned {
				p.names[name] = value
			}
			return
		}
		if !retry || time.Now().After(deadline) {
			p.t.Fatalf("%s: %s: %s\ngot %d %v\n%s", x.where, x.request[0], problem, reply.Status, reply.Header, reply.Body)
		}
	}
}

func (p *player) send(x *exchange) Reply {
	lines := make([]string, len(x.request))
	for i, line := range x.request {
		lines[i] = placeholder.ReplaceAllStringFunc(line, func(ref string) string {
			value, ok := p.names[strings.Trim(ref, "{}")]
			if !ok {
				p.t.Fatalf("%s: %s has no value yet", x.where, ref)
			}
			return value
		})
	}
	head, body, _ := split(lines)
	request := head[0] + " HTTP/1.1\r\nContent-Length: " + strconv.Itoa(len(body)) + "\r\n"
	for _, header := range head[1:] {
		request += header + "\r\n"
	}
	if !strings.Contains(request, "\r\nHost:") {
		request += "Host: localhost\r\n"
	}

	conn, err := net.Dial("tcp", p.address)
	if err != nil {
		p.t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	if _, err := conn.Write([]byte(request + "\r\n" + body)); err != nil {
		p.t.Fatalf("%s: %v", x.where, err)
	}
	method, _, _ := strings.Cut(head[0], " ")
	resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: method})
	if err != nil {
		p.t.Fatalf("%s: %v", x.where, err)
	}
	defer func() { _ = resp.Body.Close() }()
	return read(p.t, resp)
}

func (p *player) compare(status string, want []string, got Reply, learned map[string]string) (problem string) {
	if status != strconv.Itoa(got.Status) {
		return "want status " + status
	}
	headers, body, hasBody := split(want)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ":")
		if !p.matches(strings.TrimSpace(value), strings.Join(got.Header.Values(name), ", "), learned) {
			return "want " + header
		}
	}
	if hasBody && !p.matches(body, strings.TrimSuffix(strings.ReplaceAll(got.Body, "\r", ""), "\n"), learned) {
		return "want the body\n" + body
	}
	return ""
}

func (p *player) matches(want, got string, learned map[string]string) bool {
	var names []string
	pattern, at := "", 0
	for _, span := range placeholder.FindAllStringSubmatchIndex(want, -1) {
		pattern += regexp.QuoteMeta(want[at:span[0]])
		at = span[1]
		name := want[span[2]:span[3]]
		switch value, known := p.names[name]; {
		case known:
			pattern += regexp.QuoteMeta(value)
		case name == "*":
			pattern += ".*?"
		case name == "...":
			pattern += "(?s:.*?)"
		default:
			pattern, names = pattern+"(.+?)", append(names, name)
		}
	}
	found := regexp.MustCompile("^" + pattern + regexp.QuoteMeta(want[at:]) + "$").FindStringSubmatch(got)
	if found == nil {
		return false
	}
	for i, name := range names {
		if earlier, twice := learned[name]; twice && earlier != found[i+1] {
			return false
		}
		learned[name] = found[i+1]
	}
	return true
}
