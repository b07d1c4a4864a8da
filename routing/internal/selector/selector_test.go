package selector_test

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/selector"
)

func run(t *testing.T, engine *selector.Engine, text string, m *mailbox.Message) (*selector.Verdict, error) {
	t.Helper()
	s, err := selector.Compile(text)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return engine.Run(s, m)
}

func accept(t *testing.T, text string, m *mailbox.Message) *selector.Verdict {
	t.Helper()
	v, err := run(t, new(selector.Engine), text, m)
	if v == nil {
		t.Fatalf("%s did not accept: %v", text, err)
	}
	return v
}

func TestCompileRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"env => {\n  return +* 1\n}":      "line 2, column 11",
		"env => {":                        "line 1, column 9: it ends too early",
		"env => { let a; let a }":         "line 1, column",
		"true":                            "must be one function",
		"(() => { for (;;); })()":         "must be one function",
		"env => 1); (env => 2":            "must be one function",
		"async env => false":              "neither async",
		"function* (env) {}":              "nor a generator",
		strings.Repeat("(", 1<<20):        "the limit is",
		strings.Repeat("(", 64<<10-1):     "does not parse",
		"env => /(/.test(env.msg.hdrs.a)": "does not parse",
	} {
		if _, err := selector.Compile(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestFalsyIsNo(t *testing.T) {
	for _, text := range []string{"env => false;", "env => 0", "env => ''", "function (env) {} // nothing", "env => env.msg.hdrs.absent"} {
		if v, err := run(t, new(selector.Engine), text, new(mailbox.Message)); v != nil || err != nil {
			t.Errorf("%s: got %v, %v", text, v, err)
		}
	}
}

func TestPayload(t *testing.T) {
	const spaced = `{ "n": 1, "big": 12345678901234567890 }`
	for _, c := range []struct{ contentType, body, code, wantType, wantBody string }{
		{"application/json; charset=utf-8", spaced, "return msg.payload.n === 1", "", spaced},
		{"application/ld+json", spaced, "msg.payload = {...msg.payload}", "", spaced},
		{"application/json", `{"n":1}`, "msg.payload.n++", "", `{"n":2}`},
		{"application/json", `{"n":1}`, "msg.payload = 'text'", "", `"text"`},
		{"application/json", `{"n":1}`, "env.msg = {hdrs: msg.hdrs, payload: [1]}", "", `[1]`},
		{"application/json", `{broken`, "return msg.payload === '{broken'", "", `{broken`},
		{"application/json", strings.Repeat("[", 1<<20), "return typeof msg.payload === 'string'", "", strings.Repeat("[", 1<<20)},
		{"Text/Plain", "héllo", "msg.payload = msg.payload.toUpperCase()", "", "HÉLLO"},
		{"text/plain", "hello", "msg.payload = {said: msg.payload}", "application/json", `{"said":"hello"}`},
		{"text/plain", "a,b", "msg.hdrs['content-type'] = 'text/csv'", "text/csv", "a,b"},
		{"text/plain", "caf\xe9", "return msg.payload[3] === 0xe9", "", "caf\xe9"},
		{"", "\x00\x01\x02", "msg.payload[0] = 9", "", "\x09\x01\x02"},
		{"", "\x00\x01\x02", "msg.payload = msg.payload.subarray(1)", "", "\x01\x02"},
		{"", "", "return msg.payload.length === 0", "", ""},
	} {
		m := &mailbox.Message{ContentType: c.contentType, Body: []byte(c.body)}
		v := accept(t, "env => { const msg = env.msg; "+c.code+"; return true }", m)
		if c.wantType == "" {
			c.wantType = c.contentType
		}
		if got := v.Message; string(got.Body) != c.wantBody || got.ContentType != c.wantType {
			t.Errorf("%s: got %q, %.50q", c.code, got.ContentType, got.Body)
		}
		if string(m.Body) != c.body || m.ContentType != c.contentType {
			t.Errorf("%s changed the original", c.code)
		}
	}
}

func TestLargePayloadIsNotChargedToTheSelector(t *testing.T) {
	// The spaces raise the allowance and cost little, which leaves room for the race detector.
	body := "[" + strings.Repeat(`{"a":1},`+strings.Repeat(" ", 24), 50_000) + "2]"
	v := accept(t, "env => env.msg.payload.at(-1) === 2", &mailbox.Message{ContentType: "application/json", Body: []byte(body)})
	if v.Changed {
		t.Error("reading changed the message")
	}
}

func TestHeaders(t *testing.T) {
	kept := mailbox.Headers{{Name: "Count", Value: "7", Kind: mailbox.JSONHeader}, {Name: "__proto__", Value: "p"}, {Name: "latin", Value: "\xe9"}}
	m := &mailbox.Message{Headers: kept.With("Old", "x").With("gone", "y")}
	v := accept(t, `({msg: {hdrs}}) => { hdrs.old += hdrs.count; delete hdrs.gone; hdrs.New = [1]; return hdrs.__proto__ === "p" }`, m)
	if want := kept.With("old", "x7").With("new", "[1]"); !reflect.DeepEqual(v.Message.Headers, want) {
		t.Errorf("got %v, want %v", v.Message.Headers, want)
	}
	if !reflect.DeepEqual(m.Headers, kept.With("Old", "x").With("gone", "y")) {
		t.Errorf("the original became %v", m.Headers)
	}
}

func TestSchedule(t *testing.T) {
	v := accept(t, "env => ({delay: 1.5, mature: new Date(1663233282746), tries: '3'})", new(mailbox.Message))
	if *v.Delay != 1.5 || *v.Mature != 1663233282746 || *v.Tries != 3 {
		t.Errorf("got %v, %v, %v", *v.Delay, *v.Mature, *v.Tries)
	}
}

func TestFailuresLeaveTheEngineAndItsStateWhole(t *testing.T) {
	engine, m := new(selector.Engine), &mailbox.Message{ContentType: "text/plain", Body: []byte(strings.Repeat("a", 60) + "!")}
	calls := 0.0
	for text, want := range map[string]string{
		"env => { throw new RangeError('no') }":                        "threw RangeError: no",
		"env => { for (;;) try { for (;;); } catch {} }":               "ran for over 100ms",
		"env => { env.msg.payload; for (;;); }":                        "ran for over 100ms",
		"env => ({ get delay() { for (;;); } })":                       "ran for over 100ms",
		"env => env.msg.payload = { toJSON() { for (;;); } }":          "ran for over 100ms",
		"env => { throw { toString() { for (;;); } } }":                "ran for over 100ms",
		"env => Promise.resolve().then(() => { for (;;); })":           "ran for over 100ms",
		"env => /^(?=a)(a+)+$/.test(env.msg.payload)":                  "ran for over 100ms",
		"env => { throw Object.create(null) }":                         "has no text",
		"function again() { return again() }":                          "overflowed its stack",
		"env => { const a = {}; a.a = a; return env.msg.payload = a }": "circular",
		"env => { env.msg.payload = undefined; return true }":          "neither bytes, text nor JSON",
		"env => new Proxy({}, { get() { for (;;); } })":                "ran for over 100ms",
		"env => { const a = []; a[0] = a; return a.flat(Infinity) }":   "ran for over 100ms",
		"env => require('fs')":                                         "require is not defined",
		"env => setTimeout(() => {})":                                  "setTimeout is not defined",
	} {
		if v, err := run(t, engine, text, m); v != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, %v; want %q", text, v, err, want)
		}
		calls++
		if v, err := run(t, engine, "env => ({tries: env.state.n = (env.state.n ?? 0) + 1})", m); v == nil || *v.Tries != calls {
			t.Fatalf("after %s: got %v, %v", text, v, err)
		}
	}
}

// Whether the stack or the time runs out first depends on the machine.
func TestRecursionThroughBuiltInsFailsOnlyTheSelector(t *testing.T) {
	engine, m := new(selector.Engine), new(mailbox.Message)
	for _, text := range []string{
		"env => { const e = new Error; e.message = e; throw e }",
		"env => { const r = /a/; Object.defineProperty(r, 'source', {value: r}); return `${r}` }",
		"env => `${{toString: Object.prototype.toLocaleString}}`",
		"env => { function* again() { yield* again() }; return [...again()] }",
		"function again() { return [1, 2].sort(again) }",
	} {
		if v, err := run(t, engine, text, m); v != nil || err == nil || !regexp.MustCompile("overflowed|ran for over").MatchString(err.Error()) {
			t.Errorf("%s: got %v, %v", text, v, err)
		}
		if v, err := run(t, engine, "env => true", m); v == nil {
			t.Fatalf("after %s: %v", text, err)
		}
	}
}

func TestNoMessageOverflowsJSONParse(t *testing.T) {
	m := &mailbox.Message{ContentType: "text/plain", Body: []byte(`["\"]",` + strings.Repeat("[", 10_000))}
	if v, err := run(t, new(selector.Engine), "env => JSON.parse(env.msg.payload)", m); v != nil || err == nil || !strings.Contains(err.Error(), "nested too deeply") {
		t.Errorf("got %v, %v", v, err)
	}
}

func TestGuardedBuiltInsStillWork(t *testing.T) {
	for _, holds := range []string{
		`JSON.parse('"\\"' + '['.repeat(20000) + '"').length === 20001`,
		`JSON.parse('[1]', (key, value) => key === '0' ? 2 : value)[0] === 2`,
		`[undefined, 0, 2, Infinity].map(n => JSON.stringify([1, [2, [3, [4]]]].flat(n))).join(' ') ===
			'[1,2,[3,[4]]] [1,[2,[3,[4]]]] [1,2,3,[4]] [1,2,3,4]'`,
		`new TypeError('no') + /a/g + {}.toLocaleString() === 'TypeError: no/a/g[object Object]'`,
		`[...(function* () { yield* (function* () { yield 1; yield 2 })() })()].join() === '1,2'`,
		`(() => { for (const key in []) return false; return true })()`,
	} {
		accept(t, "env => "+holds, new(mailbox.Message))
	}
}

// Reading the source map would fail, because it is none.
func TestSourceMapsAreNotRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "not.map")
	if err := os.WriteFile(path, []byte("not a source map"), 0o600); err != nil {
		t.Fatal(err)
	}
	accept(t, "env => true\n//# sourceMappingURL="+path, new(mailbox.Message))
	accept(t, `env => eval("true\n//# sourceMappingURL=`+path+`")`, new(mailbox.Message))
}
