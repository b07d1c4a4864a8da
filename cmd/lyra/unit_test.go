package main

import (
	"debug/buildinfo"
	"encoding/json"
	"math"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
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
		for _, shown := range []string{harmless(text), line} {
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
	usual := job{backoff: time.Second, maxBackoff: time.Minute}
	for _, c := range []struct {
		job
		deliveries int
		want       time.Duration
	}{
		{usual, 1, time.Second}, {usual, 2, 2 * time.Second}, {usual, 6, 32 * time.Second},
		{usual, 7, time.Minute}, {usual, math.MaxInt32, time.Minute},
		{job{maxBackoff: time.Minute}, math.MaxInt32, 0},
		{job{backoff: time.Hour, maxBackoff: time.Minute}, 3, time.Hour},
		{job{backoff: time.Hour, maxBackoff: math.MaxInt64}, 100, math.MaxInt64},
	} {
		if got := c.delay(c.deliveries); got > c.want || got < c.want/5*4 {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
