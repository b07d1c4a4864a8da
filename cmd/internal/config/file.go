package config

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/lyra-mq/lyra/routing/access"
)

// File is what only the configuration file can say.
type File struct {
	Users []access.User
	// Namespaces are the only ones that the Keuss API has, unless there are none.
	Namespaces []string
}

// table is a TOML table whose values are decoded one by one, which is how each
// error gets the line of its key.
type table map[string]toml.Primitive

// document is a parsed file.
type document struct {
	meta toml.MetaData
	path string
}

func (f *File) load(path string, flags *flag.FlagSet) error {
	raw, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("-config: %w", err)
	}
	// Windows editors mark UTF-8 and UTF-16 with a byte-order mark.
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	var top table
	d := document{path: path}
	if d.meta, err = toml.Decode(string(text), &top); err != nil {
		return d.locate(err)
	}
	set := alreadySet(flags)
	for _, key := range slices.Sorted(maps.Keys(top)) {
		switch value := top[key]; key {
		case "users":
			f.Users, err = d.users(value)
		default:
			err = d.flag(flags, set, key, value)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
	if err := d.meta.PrimitiveDecode(value, &v); err != nil {
		return d.locate(err)
	}
	return nil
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

// flag sets a flag, unless the command line or the environment has.
func (d *document) flag(flags *flag.FlagSet, set map[string]bool, key string, value toml.Primitive) error {
	name := strings.ReplaceAll(key, "_", "-")
	if flags.Lookup(name) == nil || isCommand(name) || name == "config" {
		return d.reject(value, "unknown key %q", key)
	}
	if set[name] {
		return nil
	}
	return d.visit(value, func(v any) error {
		text, ok := flagText(v)
		if _, isList := v.([]any); !ok || isList && name != "join" {
			return fmt.Errorf("%s must be a string, a whole number, true or false", key)
		}
		if err := flags.Set(name, text); err != nil {
			return fmt.Errorf("invalid value %q for %s: %w", text, key, err)
		}
		return nil
	})
}

func flagText(value any) (string, bool) {
	switch v := value.(type) {
	case string:
		return v, true
	case int64:
		return strconv.FormatInt(v, 10), true
	case bool:
		return strconv.FormatBool(v), true
	case []any:
		texts := make([]string, len(v))
		for i, item := range v {
			var ok bool
			if texts[i], ok = item.(string); !ok {
				return "", false
			}
		}
		return strings.Join(texts, ","), true
	}
	return "", false
}

func (d *document) users(value toml.Primitive) (users []access.User, err error) {
	err = d.members("users", value, func(name string, value toml.Primitive) error {
		u := access.User{Name: name}
		err := d.members("users."+name, value, func(key string, value toml.Primitive) error {
			const patterns = `a list of patterns, such as ["jobs*"]`
			switch key {
			case "password":
				return field(d, key, value, &u.Password, "a string")
			case "password_hash":
				return field(d, key, value, &u.PasswordHash, "a string")
			case "admin":
				return field(d, key, value, &u.Admin, "true or false")
			case "put":
				return field(d, key, value, &u.Put, patterns)
			case "take":
				return field(d, key, value, &u.Take, patterns)
			}
			return d.reject(value, "unknown key %q in [users.%s]", key, name)
		})
		if err != nil {
			return err
		}
		if _, err := access.NewUsers([]access.User{u}); err != nil {
			return d.reject(value, "%w", err)
		}
		users = append(users, u)
		return nil
	})
	return users, err
}
