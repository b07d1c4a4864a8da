// Package selector runs the JavaScript functions that choose an exchange's
// destinations. They get the language and nothing else: no file, network or
// timer. It imports only package mailbox.
package selector

import (
	"errors"
	"fmt"
	"strings"

	"github.com/dop251/goja"
	"github.com/dop251/goja/ast"
	"github.com/dop251/goja/file"
	"github.com/dop251/goja/parser"
)

// maxBytes bounds a selector's text, and so the depth of the parser's recursion.
const maxBytes = 64 << 10

// Selector is a compiled function. Any number of Engines can share it.
type Selector struct{ program *goja.Program }

// Compile checks that text is one function, and runs none of it.
func Compile(text string) (*Selector, error) {
	if len(text) > maxBytes {
		return nil, fmt.Errorf("the selector is %d bytes long; the limit is %d", len(text), maxBytes)
	}
	text = strings.TrimRight(text, "; \t\r\n")
	// Without the option, a comment that names a source map would have that file read.
	tree, err := parser.ParseFile(nil, "selector", "(\n"+text+"\n)", 0, parser.WithDisableSourceMaps)
	if list, ok := errors.AsType[parser.ErrorList](err); ok && len(list) > 0 && list[0].File != nil {
		return nil, errSyntax(text, list[0].File.Position(list[0].Offset), list[0].Message)
	} else if err != nil {
		return nil, fmt.Errorf("the selector does not parse: %w", err)
	}
	if !isPlainFunction(tree) {
		return nil, errors.New("the selector must be one function, such as env => true, and neither async nor a generator")
	}
	program, err := goja.CompileAST(tree, false)
	if e, ok := errors.AsType[*goja.CompilerSyntaxError](err); ok && e.File != nil {
		return nil, errSyntax(text, e.File.Position(e.Offset), e.Message)
	} else if err != nil {
		return nil, fmt.Errorf("the selector does not parse: %w", err)
	}
	return &Selector{program}, nil
}

// errSyntax gives a position in text, without the lines that Compile put around it.
func errSyntax(text string, at file.Position, message string) error {
	lines := strings.Split(text, "\n")
	if at.Line--; at.Line > len(lines) {
		at.Line, at.Column, message = len(lines), len(lines[len(lines)-1])+1, "it ends too early"
	}
	return fmt.Errorf("the selector does not parse at line %d, column %d: %.200s", at.Line, at.Column, message)
}

func isPlainFunction(tree *ast.Program) bool {
	if len(tree.Body) != 1 {
		return false
	}
	statement, ok := tree.Body[0].(*ast.ExpressionStatement)
	if !ok {
		return false
	}
	switch f := statement.Expression.(type) {
	case *ast.ArrowFunctionLiteral:
		return !f.Async
	case *ast.FunctionLiteral:
		return !f.Async && !f.Generator
	}
	return false
}
