package config_test

import (
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/lyra-mq/lyra/cmd/internal/config"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

func load(env map[string]string, args ...string) (*config.Config, error) {
	return config.Load(args, func(name string) string { return env[name] }, io.Discard)
}

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "lyra.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestDefaults(t *testing.T) {
	c, err := load(nil)
	if err != nil {
		t.Fatal(err)
	}
	ports := []int{c.HTTPPort, c.NativePort, c.LinePort, c.TaskFluxPort, c.ClusterPort, c.PeerPort}
	if !slices.Equal(ports, []int{8477, 8475, 25000, 2622, 8476, 8478}) || c.Bind != "127.0.0.1" || c.DataDir != "./lyra-data" ||
		c.MinFreeDisk != 256<<20 || c.Limits != mailbox.DefaultLimits() || c.MQSDialect != "source" || c.Name == "" {
		t.Errorf("got %+v", c)
	}
}

func TestFlagWinsOverVariableWinsOverFile(t *testing.T) {
	path := write(t, "port = 1\nline-port = 1\nhttp-port = 1\njoin = ['a:1', 'b:2']\ncluster_key_file = 'key'\nrequest-timeout = '3s'\n")
	c, err := load(map[string]string{"LYRA_CONFIG": path, "LYRA_PORT": "2", "LYRA_LINE_PORT": "2", "LYRA_VERSION": "1.2"}, "--port=3")
	if err != nil {
		t.Fatal(err)
	}
	if c.NativePort != 3 || c.LinePort != 2 || c.HTTPPort != 1 || c.Version ||
		!slices.Equal(c.Join, []string{"a:1", "b:2"}) || c.Limits.RequestTimeout != 3*time.Second {
		t.Errorf("got %+v", c)
	}
}

func TestWhatNeedsARestart(t *testing.T) {
	before, err := load(nil, "-config", write(t, "tls-cert = 'a'\ntls-key = 'b'\nusers.ann.password = 'a'"))
	if err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string][]string{
		"tls-cert = 'c'\ntls-key = 'd'\nusers.bob.password = 'b'": {"config"},
		"port = 1\nnamespaces = ['N']":                            {"config", "namespaces", "port", "tls-cert", "tls-key"},
	} {
		after, err := load(nil, "-config", write(t, text))
		if err != nil || !slices.Equal(before.NeedsRestart(after), want) {
			t.Errorf("%q: %v; want %v", text, err, want)
		}
	}
}

func TestHelp(t *testing.T) {
	var usage strings.Builder
	if _, err := config.Load([]string{"-help"}, os.Getenv, &usage); !errors.Is(err, flag.ErrHelp) || !strings.Contains(usage.String(), "-data-dir") {
		t.Errorf("got %v and %q", err, &usage)
	}
}

func TestBadArguments(t *testing.T) {
	for args, want := range map[string]string{
		"-colour":                  "not defined: -colour",
		"serve":                    `unexpected argument "serve"`,
		"-port 65536":              "from 0 to 65535",
		"-min-free-disk 1,5GB":     "want a size",
		"-mqs-dialect go":          "source or rust",
		"-request-timeout 0s":      "want a duration",
		"-request-timeout 500":     "want a duration",
		"-public-url lyra.example": "want a URL",
		"-public-url http://a:b@c": "want a URL",
		"-max-hops 0":              "from 1 to",
		"-salvage d -restore f":    "without -check or -restore",
		"-data-dir=":               "-data-dir is empty",
		"-tls-cert c":              "go together",
		"-join a:1":                "needs -cluster-key-file",
		"-check -restore f":        "not both",
		"-config testdata/no.toml": "no such file",
	} {
		if _, err := load(nil, strings.Fields(args)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
	if _, err := load(map[string]string{"LYRA_PORT": "x"}); err == nil || !strings.Contains(err.Error(), "LYRA_PORT") {
		t.Errorf("a bad variable: got %v", err)
	}
}

func TestFileReadsTheSameHoweverItIsSaved(t *testing.T) {
	sample, err := os.ReadFile("testdata/lyra.toml")
	if err != nil {
		t.Fatal(err)
	}
	want := config.File{
		Users:      []access.User{{Name: "ana", Password: "pässword", Put: []string{"N/*"}, Consume: []string{"jobs"}, SQSSecret: "s3crét"}},
		Namespaces: []string{"N", "ns1"},
		Exchanges: map[string]routing.Exchange{"alba": {
			Source: routing.Queue{Namespace: "N", Name: "one_source"},
			Destinations: []routing.Route{
				{Queue: routing.Queue{Namespace: "ns1", Name: "one_dest"}, Selector: "env => {\n  return env.msg.hdrs.city === \"Zürich\"\n}"},
				{Queue: routing.Queue{Namespace: "ns1", Name: "other_dest"}},
			},
			Options: routing.ExchangeOptions{Parallel: 2, Window: 11, Reserve: new(true)},
		}},
	}
	windows := strings.ReplaceAll(string(sample), "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(windows)
	for form, text := range map[string]string{"plain": string(sample), "Notepad": "\uFEFF" + windows, "UTF-16LE": little, "UTF-16BE": big} {
		c, err := load(nil, "-config", write(t, text))
		if err != nil {
			t.Errorf("%s: %v", form, err)
		} else if !reflect.DeepEqual(c.File, want) || c.HTTPPort != 9000 || c.Limits.MessageBytes != 1<<20 || c.Name != "zürich-1" ||
			c.MaxHops != 5 || c.Limits.RequestTimeout != 24*time.Hour || c.PublicURL.Host != "lyra.example" || c.VegaDialect != "legacy" {
			t.Errorf("%s: got %+v", form, c)
		}
	}
	if _, err := load(nil, "-config", write(t, little[2:])); err == nil || !strings.Contains(err.Error(), "save it as UTF-8") {
		t.Errorf("UTF-16 without a mark: got %v", err)
	}
}

func TestNamespacesAsTables(t *testing.T) {
	c, err := load(nil, "-config", write(t, "[namespaces.ns1]\n[namespaces.N]\n"))
	if err != nil || !slices.Equal(c.Namespaces, []string{"N", "ns1"}) {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestErrorsGiveTheirLine(t *testing.T) {
	const (
		x    = "[exchanges.x]\nsrc = {queue = 'a'}\n"
		dst  = "[[exchanges.x.dst]]\n"
		good = dst + "ns = 'default'\nqueue = 'b'\nselector = 'env => 1'\n"
	)
	for _, c := range []struct{ text, want string }{
		{"port = 1\nbind = \n", "line 2: "},
		{"port = 1\n\nport = 2\n", "line 3: "},
		{"port = 1\nname = 'caf\xe9'\n", "line 2: this is not UTF-8"},
		{"# hello\n\ncolour = 'red'\n", `line 3: unknown key "colour"`},
		{"\nversion = true\n", `line 2: unknown key "version"`},
		{"\n[server]\nport = 1\n", `line 2: unknown key "server"`},
		{"\n[user.ana]\npassword = 'x'\n", `line 2: unknown key "user"`},
		{"\nlog.level.all = 'x'\n", `line 2: unknown key "log"`},
		{"\ncolour = '''\nred\n'''\n", `line 2: unknown key "colour"`},
		{"\nport = 70000\n", "line 2: invalid value"},
		{"\nport = 1.5\n", "line 2: port must be"},
		{"\nport = [\n'1',\n]\n", "line 2: port must be"},
		{"http-port = 1\nhttp_port = 2\n", "line 2: http_port and http-port are the same"},

		{"\nusers = 1\n", "line 2: users must be a table"},
		{"[users.ana]\npassword = 'x'\nport = 1\n", `line 3: unknown key "port" in [users.ana]`},
		{"[users.ana]\npassword = 'x'\nput = 'jobs'\n[users.bob]\nput = []\n", "line 3: put must be a list"},
		{"\n[users.ana]\nadmin = true\n", "line 2: "},
		{"\nusers.ana.admin = true\n", "line 2: "},

		{"\nnamespaces = 'N'\n", "line 2: namespaces must be a list"},
		{"\nnamespaces = ['N', 1]\n", "line 2: namespaces must be a list"},
		{"\nnamespaces = ['a/b']\n", "line 2: namespace \"a/b\" holds a slash"},
		{"\nnamespaces = ['N', 'N']\n", "line 2: namespace \"N\" is listed twice"},
		{"[namespaces.N]\nfactory = 'mongo'\n", `line 2: unknown key "factory"`},

		{"\nexchanges = []\n", "line 2: exchanges must be a table"},
		{"\n" + x, "line 2: exchanges.x: dst must list"},
		{"\n" + good, "[exchanges.x] needs a src"},
		{x + "source = 1\n" + good, `line 3: unknown key "source"`},
		{x + "[exchanges.x.dst]\nqueue = 'b'\n", "line 3: dst must be a list of tables"},
		{x + "consumer = {wsize = 'many'}\n" + good, "line 3: wsize must be a whole number"},
		{x + "[exchanges.x.consumer]\nwsize = 1\nparallel = 65\n" + good, "line 5: parallel must be from 1 to 64"},
		{"[exchanges.x.src]\nqueue = 'a'\nselector = ''\n" + good, `line 3: unknown key "selector"`},
		{"namespaces = ['N']\n[exchanges.x]\nsrc = {queue = 'a', ns = 'N'}\n" + good, `line 5: exchanges.x.dst 1: "default" is not among`},
		{x + dst + "queue = 'two words'\n" + good + good, "line 4: exchanges.x.dst 1: queue"},
		{x + good + dst + "ns = 'default'\n" + good, "line 7: exchanges.x.dst 2: queue is empty"},
		{x + good + dst + "queue = 'b'\nselector = 'env => +* 1'\n" + good, "line 9: exchanges.x.dst 2: the selector does not parse at line 1, column 9"},
		{x + dst + "queue = 'b'\nselector = '''\nenv =>\n+* 1'''\n" + good, "line 5: exchanges.x.dst 1: the selector does not parse at line 2"},
		{x + dst + "q = 'b'\n" + dst + "q = 'c'\n", `line 4: unknown key "q"`},
		{x + "dst = [\n{queue = 'b'},\n{queue = 5},\n{queue = 'd'},\n]\n", "line 5: queue must be a string"},
		{x + "dst = ['b']\n", "line 3: exchanges.x.dst 1 must be a table"},
	} {
		for _, text := range []string{c.text, "\uFEFF" + strings.ReplaceAll(c.text, "\n", "\r\n")} {
			_, err := load(nil, "-config", write(t, text))
			if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "line 0") {
				t.Errorf("%q:\n got %v\nwant %s", text, err, c.want)
			}
		}
	}
}
