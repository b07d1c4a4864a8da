package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
)

// table is a TOML table whose values are decoded one by one, which is how each
// error gets the line of its key.
type table map[string]toml.Primitive

// document is a parsed file.
type document struct {
	meta toml.MetaData
	path string
	text string
	top  table
}

func parse(path, text string) (d *document, err error) {
	d = &document{path: path, text: text}
	if d.meta, err = toml.Decode(text, &d.top); err != nil {
		return nil, d.locate(err)
	}
	return d, nil
}

func (d *document) locate(err error) error {
	if e, ok := errors.AsType[toml.ParseError](err); ok {
		return fmt.Errorf("%s, line %d: %s", d.path, e.Position.Line, e.Message)
	}
	return fmt.Errorf("%s: %w", d.path, err)
}

// visitor has the library call it with a value. An error that it returns comes
// back with the line of that value's key.
type visitor func(value any) error

func (v visitor) UnmarshalTOML(value any) error { return v(value) }

func (d *document) visit(value toml.Primitive, v visitor) error {
	err := d.meta.PrimitiveDecode(value, &v)
	e, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		return err
	}
	// A table that is only implied, as a is by [a.b], has no line. What is in it has.
	var inner table
	if e.Position.Line == 0 && d.meta.PrimitiveDecode(value, &inner) == nil && len(inner) > 0 {
		return d.reject(inner[slices.Min(slices.Collect(maps.Keys(inner)))], "%s", e.Message)
	}
	// The library's line is where a value ends. Its key is where it starts.
	e.Position.Line = 1 + strings.Count(d.text[:min(e.Position.Start, len(d.text))], "\n")
	return d.locate(e)
}

// reject returns an error at the line of a value.
func (d *document) reject(value toml.Primitive, format string, args ...any) error {
	return d.visit(value, func(any) error { return fmt.Errorf(format, args...) })
}

// field decodes a value that must be of target's type, which the error calls want.
func field[T any](d *document, key string, value toml.Primitive, target *T, want string) error {
	if d.meta.PrimitiveDecode(value, target) != nil {
		return d.reject(value, "%s must be %s", key, want)
	}
	return nil
}

// members visits a table in the order of its keys.
func (d *document) members(what string, value toml.Primitive, member func(key string, value toml.Primitive) error) error {
	var t table
	err := d.visit(value, func(v any) error {
		if _, ok := v.(map[string]any); !ok {
			return fmt.Errorf("%s must be a table", what)
		}
		return nil
	})
	if err == nil {
		err = field(d, what, value, &t, "a table")
	}
	for _, key := range slices.Sorted(maps.Keys(t)) {
		if err == nil {
			err = member(key, t[key])
		}
	}
	return err
}

// list returns the items of the array at a path of keys, if there is one.
func (d *document) list(path ...string) (items []toml.Primitive) {
	value, ok := d.top[path[0]]
	for _, key := range path[1:] {
		var t table
		if !ok || d.meta.PrimitiveDecode(value, &t) != nil {
			return nil
		}
		value, ok = t[key]
	}
	if !ok || d.meta.PrimitiveDecode(value, &items) != nil {
		return nil
	}
	return items
}

// endingAt returns the longest beginning of the document in which item n of a
// list is the last, or else the whole. The library keeps one line for each path
// of keys, that of the last item, so an earlier item's errors need this.
func (d *document) endingAt(n int, path ...string) *document {
	for text := d.text; strings.Contains(text, "\n"); text = text[:strings.LastIndexByte(text, '\n')] {
		for _, ending := range []string{"\n", "\n]"} { // the cut may be within an inline list
			if shorter, err := parse(d.path, text+ending); err == nil && len(shorter.list(path...)) == n+1 {
				return shorter
			}
		}
	}
	return d
}
