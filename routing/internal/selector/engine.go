package selector

import (
	"errors"
	"fmt"
	"sync"

	"github.com/dop251/goja"

	"github.com/lyra-mq/lyra/mailbox"
)

// Engine runs the selectors of one exchange, which share env.state. It runs
// one at a time. The zero value is ready, and it is safe for concurrent use.
type Engine struct {
	mu        sync.Mutex
	runtime   *goja.Runtime
	call      goja.Callable
	functions map[*Selector]goja.Value
}

// Verdict is a selector's yes.
type Verdict struct {
	// Message is a copy with the selector's changes. The caller may set its fields.
	Message *mailbox.Message
	// Changed is false if the body and the headers are the original's.
	Changed bool
	// These are what the selector returned, unchecked, or nil.
	Delay, Mature, Tries *float64
}

// Run returns nil if the selector says no, and an error if it fails.
func (e *Engine) Run(s *Selector, m *mailbox.Message) (verdict *Verdict, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	defer func() {
		if cause := recover(); cause != nil { // or one message could stop its exchange for good
			e.runtime = nil
			verdict, err = nil, fmt.Errorf("the JavaScript engine failed, and env.state is lost: %v", cause)
		}
	}()
	function, err := e.load(s)
	if err != nil {
		return nil, err
	}
	own := *m
	c := &call{runtime: e.runtime, original: m, verdict: Verdict{Message: &own}, watchdog: watch(e.runtime)}
	defer c.watchdog.stop()
	if _, err := e.call(goja.Undefined(), function, e.runtime.ToValue(c)); err != nil {
		return nil, explain(err)
	}
	if !c.accepted {
		return nil, c.thrown
	}
	return &c.verdict, nil
}

func (e *Engine) load(s *Selector) (function goja.Value, err error) {
	if e.runtime == nil {
		runtime, call, err := newRuntime()
		if err != nil {
			return nil, err
		}
		e.runtime, e.call, e.functions = runtime, call, map[*Selector]goja.Value{}
	}
	if e.functions[s] == nil {
		e.functions[s], err = e.runtime.RunProgram(s.program)
	}
	return e.functions[s], err
}

// explain never asks an exception for its text, which would run more of the selector's code.
func explain(err error) error {
	if _, ok := errors.AsType[*goja.InterruptedError](err); ok {
		return fmt.Errorf("the selector ran for over %v", timeLimit)
	}
	if _, ok := errors.AsType[*goja.StackOverflowError](err); ok {
		return errors.New("the selector overflowed its stack")
	}
	return errors.New("the selector threw a value that has no text")
}
