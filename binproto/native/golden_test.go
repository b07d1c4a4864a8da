package native_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
	"github.com/lyra-mq/lyra/routing"
)

// A transcript's lines are for connections that are named by one letter:
//
//	a> BYTES         send
//	a< BYTES         these bytes must come back
//	a! ID TEXT       an error with this text must come back; ID is 0 for Vega's
//	a. stream        go on with a new stream
//	a. end           the agent must have closed the stream
//	a. hangup        break the connection, and wait until the agent has cleaned up
//
// BYTES is made of hex pairs, "Go strings" as they are, 'short-strings' with
// their MessagePack prefix, len for the four-byte length of the rest of the line,
// and $names for message IDs, which get their value when they first come back.
func TestGoldenBytes(t *testing.T) {
	for _, path := range transcripts(t) {
		t.Run(filepath.Base(path), func(t *testing.T) {
			p := player{t: t, agent: nativetest.Start(t, routing.Config{}), streams: map[byte]*stream{}, ids: map[string]string{}}
			for _, line := range linesOf(t, path) {
				t.Log(line)
				p.play(line[0], line[1], line[3:])
			}
		})
	}
}

func transcripts(t testing.TB) []string {
	paths, _ := filepath.Glob("testdata/*.txt")
	if len(paths) == 0 {
		t.Fatal("no transcripts")
	}
	return paths
}

// linesOf drops comments, and joins an indented line to the one before.
func linesOf(t testing.TB, path string) (lines []string) {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.SplitSeq(strings.ReplaceAll(string(text), "\n ", " "), "\n") {
		if line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	return lines
}

type player struct {
	t       testing.TB
	agent   *nativetest.Agent
	streams map[byte]*stream
	ids     map[string]string
}

func (p *player) play(who, verb byte, rest string) {
	if p.streams[who] == nil {
		p.streams[who] = dial(p.t, p.agent).open()
	}
	s := p.streams[who]
	switch {
	case verb == '>':
		b, _ := p.bytes(rest)
		s.write(b)
	case verb == '<':
		want, unknown := p.bytes(rest)
		got := s.read(len(want))
		for name, at := range unknown {
			p.ids[name] = string(got[at : at+36])
			copy(want[at:], p.ids[name])
		}
		if !bytes.Equal(got, want) {
			p.t.Fatalf("\ngot  %q\nwant %q", got, want)
		}
	case verb == '!':
		id, text, _ := strings.Cut(rest, " ")
		r := s.reply()
		if wantError(p.t, r, text); strconv.Itoa(int(r.id)) != id {
			p.t.Fatalf("the error has ID %d", r.id)
		}
	case rest == "stream":
		_ = s.Close()
		p.streams[who] = (&peer{p.t, s.Session()}).open()
	case rest == "end":
		s.wantEnd()
	case rest == "hangup":
		_ = s.Session().Close()
		delete(p.streams, who)
		nativetest.Until(p.t, "the connection is cleaned up", func() bool { return p.agent.Connections() == len(p.streams) })
	default:
		p.t.Fatal("not a line of a transcript")
	}
}

var token = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'[^']*'|\S+`)

func (p *player) bytes(text string) (b []byte, unknown map[string]int) {
	unknown = map[string]int{}
	lengthEnd := 0
	for _, word := range token.FindAllString(text, -1) {
		var err error
		switch {
		case word == "len":
			b = append(b, 0, 0, 0, 0)
			lengthEnd = len(b)
		case word[0] == '"':
			word, err = strconv.Unquote(word)
			b = append(b, word...)
		case word[0] == '\'':
			b = append(append(b, 0xa0+byte(len(word)-2)), word[1:len(word)-1]...)
		case word[0] == '$' && p.ids[word] == "":
			unknown[word] = len(b)
			b = append(b, "00000000-0000-0000-0000-000000000001"...)
		case word[0] == '$':
			b = append(b, p.ids[word]...)
		default:
			b, err = hex.AppendDecode(b, []byte(word))
		}
		if err != nil {
			p.t.Fatalf("%s: %v", word, err)
		}
	}
	if lengthEnd > 0 {
		binary.BigEndian.PutUint32(b[lengthEnd-4:], uint32(len(b)-lengthEnd))
	}
	return b, unknown
}
