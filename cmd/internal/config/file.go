package config

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// File is what only the configuration file can say.
type File struct {
	Users []access.User
	// Namespaces are the only ones that the Keuss API has, unless there are none.
	Namespaces []string
	// Exchanges are by ID.
	Exchanges map[string]routing.Exchange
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
	if bytes.IndexByte(text, 0) >= 0 {
		return fmt.Errorf("%s holds NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8", path)
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) {
			return fmt.Errorf("%s, line %d: this is not UTF-8; save the file as UTF-8", path, i+1)
		}
	}
	// A selector of several lines must not differ by the editor that saved it.
	d, err := parse(path, strings.ReplaceAll(string(text), "\r\n", "\n"))
	if err != nil {
		return err
	}
	set := alreadySet(flags)
	for _, key := range slices.Sorted(maps.Keys(d.top)) {
		switch value := d.top[key]; key {
		case "users":
			f.Users, err = d.users(value)
		case "namespaces":
			f.Namespaces, err = d.namespaces(value)
		case "exchanges": // after the namespaces
		default:
			err = d.flag(flags, set, key, value)
		}
		if err != nil {
			return err
		}
	}
	if value, ok := d.top["exchanges"]; ok {
		f.Exchanges, err = exchangeReader{d, f.Namespaces}.exchanges(value)
	}
	return err
}

// flag sets a flag, unless the command line or the environment has.
func (d *document) flag(flags *flag.FlagSet, set map[string]bool, key string, value toml.Primitive) error {
	name := strings.ReplaceAll(key, "_", "-")
	if flags.Lookup(name) == nil || isCommand(name) || name == "config" {
		return d.reject(value, "unknown key %q", key)
	}
	if _, twice := d.top[name]; twice && name != key {
		return d.reject(value, "%s and %s are the same setting; keep one", key, name)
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
			case "consume":
				return field(d, key, value, &u.Consume, patterns)
			case "sqs_secret":
				return field(d, key, value, &u.SQSSecret, "a string")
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
