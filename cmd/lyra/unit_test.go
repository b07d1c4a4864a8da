package main

import (
	"debug/buildinfo"
	"encoding/json"
	"math"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
	"github.com/lyra-mq/lyra/mailbox"
)

func TestLinksNeitherStoreNorActors(t *testing.T) {
	info, err := buildinfo.ReadFile(agenttest.Binary(t, "lyra"))
	if err != nil || len(info.Deps) == 0 {
		t.Fatal("no build information:", err)
	}
	for _, dep := range info.Deps {
		if strings.Contains(dep.Path, "pebble") || strings.Contains(dep.Path, "protoactor") {
			t.Error("lyra links", dep.Path)
		}
	}
}

func FuzzOutputIsInert(f *testing.F) {
	for _, seed := range []string{"plain é 日本", "\x1b]0;title\a", "\u009b2J", "\x9b2J", "a\u202eb", "\r\n\t\x7f", "\U000e0041", "\u2028"} {
		f.Add(seed)
	}
	obeyed := func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) }
	f.Fuzz(func(t *testing.T, text string) {
		encoded, _ := json.Marshal(text)
		line := strings.TrimSuffix(string(jsonLine(encoded)), "\n")
		for _, shown := range []string{escapeControls(text), line} {
			if !utf8.ValidString(shown) || strings.ContainsFunc(shown, obeyed) {
				t.Errorf("%q is shown as %q", text, shown)
			}
		}
		var back string
		if err := json.Unmarshal([]byte(line), &back); err != nil || utf8.ValidString(text) && back != text {
			t.Errorf("%q came back from JSON as %q, %v", text, back, err)
		}
	})
}

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	usual := jobSpec{backoff: time.Second, maxBackoff: time.Minute}
	for _, c := range []struct {
		jobSpec
		deliveries int
		want       time.Duration
	}{
		{usual, 1, time.Second}, {usual, 2, 2 * time.Second}, {usual, 6, 32 * time.Second},
		{usual, 7, time.Minute}, {usual, math.MaxInt32, time.Minute},
		{jobSpec{maxBackoff: time.Minute}, math.MaxInt32, 0},
		{jobSpec{backoff: time.Hour, maxBackoff: time.Minute}, 3, time.Hour},
		{jobSpec{backoff: time.Hour, maxBackoff: math.MaxInt64}, 100, math.MaxInt64},
	} {
		if got := c.delay(c.deliveries); got > c.want || got < c.want/5*4 {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestNoMessageKeepsAJobFromStarting(t *testing.T) {
	d := &mailbox.Delivery{Message: &mailbox.Message{Type: "a\x00b", Headers: mailbox.Headers{
		{Name: "a=b", Value: "first"}, {Name: "A-B", Value: "second"}, {Name: "zero", Value: "\x00"},
		{Name: "large", Value: strings.Repeat("x", 200<<10)}, {Name: "bytes", Value: "\x00", Kind: mailbox.BinaryHeader},
	}}}
	for i := range 100_000 {
		d.Headers = append(d.Headers, mailbox.Header{Name: strconv.Itoa(i)})
	}
	env, omitted := jobEnvironment(nil, "jobs", d)
	if want := []string{"LYRA_TYPE", "LYRA_HEADERS", "LYRA_HEADER_ZERO", "LYRA_HEADER_LARGE"}; !slices.Equal(omitted[:4], want) {
		t.Errorf("left out %q, want %q", omitted[:4], want)
	}
	if !slices.Contains(env, "LYRA_HEADER_A_B=first") || slices.Contains(env, "LYRA_HEADER_A_B=second") || !slices.Contains(env, "LYRA_HEADER_BYTES=AA==") {
		t.Errorf("the environment begins with %q", env[:10])
	}
	cmd := exec.Command(agenttest.Binary(t, "lyra"), "--version")
	if cmd.Env = env; cmd.Run() != nil {
		t.Error("a program does not start in this environment")
	}
}
