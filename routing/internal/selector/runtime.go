package selector

import (
	_ "embed"

	"github.com/dlclark/regexp2/v2"
	"github.com/dop251/goja"
	"github.com/dop251/goja/parser"
)

const (
	// maxCallDepth is low because nothing interrupts goja while it unwinds an
	// overflow, and through built-ins that takes quadratic time.
	maxCallDepth = 200
	// maxJSONDepth is that of json.Valid, which judges a payload.
	maxJSONDepth = 10_000
)

var (
	//go:embed harness.js
	harnessText string
	//go:embed guards.js
	guardsText string

	harness = goja.MustCompile("harness.js", harnessText, true)
	guards  = goja.MustCompile("guards.js", guardsText, true)
)

// goja cannot interrupt a regular expression, and a message can make one
// backtrack for ever. This is the only way to bound those that goja compiles.
// It is well over timeLimit, so a match that gives up also fails its selector.
func init() { regexp2.DefaultMatchTimeout = 20 * timeLimit }

// newRuntime also returns the harness's function.
func newRuntime() (*goja.Runtime, goja.Callable, error) {
	runtime := goja.New()
	runtime.SetMaxCallStackSize(maxCallDepth)
	runtime.SetParserOptions(parser.WithDisableSourceMaps) // for eval
	// First, so that the harness keeps the plain JSON.parse: what it parses has been checked.
	call, err := loadFunction(runtime, harness)
	if err != nil {
		return nil, nil, err
	}
	guard, err := loadFunction(runtime, guards)
	if err == nil {
		_, err = guard(goja.Undefined(), runtime.ToValue(tooDeep))
	}
	return runtime, call, err
}

func loadFunction(runtime *goja.Runtime, program *goja.Program) (goja.Callable, error) {
	value, err := runtime.RunProgram(program)
	function, _ := goja.AssertFunction(value)
	return function, err
}

// tooDeep reports whether text, which need not be JSON, nests beyond maxJSONDepth.
func tooDeep(text string) bool {
	depth, quoted := 0, false
	for i := 0; i < len(text) && depth <= maxJSONDepth; i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\':
			i++
		case quoted:
		case c == '[' || c == '{':
			depth++
		case c == ']' || c == '}':
			depth--
		}
	}
	return depth > maxJSONDepth
}
