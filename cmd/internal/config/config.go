// Package config reads lyrad's settings. A flag wins over its LYRA_ variable,
// which wins over the configuration file.
package config

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// Config is everything that lyrad can be told.
type Config struct {
	DataDir     string
	MinFreeDisk uint64

	Bind                                         string
	HTTPPort, NativePort, LinePort, TaskFluxPort int
	TLSCert, TLSKey                              string
	Insecure                                     bool
	MQSDialect, TaskFluxDialect, VegaDialect     string
	// PublicURL is nil unless it was given.
	PublicURL *url.URL

	Name                  string
	ClusterKeyFile        string
	ClusterPort, PeerPort int
	Advertise             string
	Join                  []string

	Limits         mailbox.Limits
	MaxConnections int
	MaxHops        int
	ReplaceAfter   time.Duration

	LogFormat        string
	LogLevel         slog.Level
	Pprof            bool
	MetricsMailboxes int

	// At most one of these is set, and it runs instead of the agent.
	Version, Health, Check bool
	Restore, Salvage       string

	// ConsulFlags is true if flags that only vegad needs were given.
	ConsulFlags bool

	File

	settings map[string]string // each flag's value, as text
}

// Load reads the settings from arguments, the environment and the file that
// they name. For -help it writes the usage and returns flag.ErrHelp.
func Load(args []string, getenv func(string) string, usage io.Writer) (*Config, error) {
	c := new(Config)
	var path string
	flags := c.flags(&path)
	flags.SetOutput(io.Discard)
	if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
		_, _ = io.WriteString(usage, usageText)
		flags.SetOutput(usage)
		flags.PrintDefaults()
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w; see lyrad -help", err)
	}
	if flags.NArg() > 0 {
		return nil, fmt.Errorf("unexpected argument %q; see lyrad -help", flags.Arg(0))
	}
	if err := fromEnvironment(flags, getenv); err != nil {
		return nil, err
	}
	if path != "" {
		if err := c.load(path, flags); err != nil {
			return nil, err
		}
	}
	if c.Name == "" {
		c.Name, _ = os.Hostname()
	}
	if err := c.check(); err != nil {
		return nil, err
	}
	c.settings = map[string]string{}
	flags.VisitAll(func(f *flag.Flag) { c.settings[f.Name] = f.Value.String() })
	c.settings["join"] = strings.Join(c.Join, ",")
	return c, nil
}

// NeedsRestart returns the names of the settings that differ in next, and that
// a running agent cannot change.
func (c *Config) NeedsRestart(next *Config) (names []string) {
	for name, value := range c.settings {
		otherTLSFile := strings.HasPrefix(name, "tls-") && value != "" && next.settings[name] != ""
		if value != next.settings[name] && !otherTLSFile {
			names = append(names, name)
		}
	}
	if !slices.Equal(c.Namespaces, next.Namespaces) {
		names = append(names, "namespaces")
	}
	if !reflect.DeepEqual(c.Exchanges, next.Exchanges) {
		names = append(names, "exchanges")
	}
	slices.Sort(names)
	return names
}

const usageText = `lyrad is the Lyra agent: a message broker that syncs before it confirms.

Usage: lyrad [flags]

Each flag can also come from a variable (-data-dir is LYRA_DATA_DIR) or from the
file that -config names. A port of 0 turns its listener off.

`

func alreadySet(flags *flag.FlagSet) map[string]bool {
	set := map[string]bool{}
	flags.Visit(func(f *flag.Flag) { set[f.Name] = true })
	return set
}

// isCommand is true of flags that run instead of the agent. They count only on
// the command line: LYRA_VERSION, for one, is likely to mean something else.
func isCommand(name string) bool {
	return slices.Contains([]string{"version", "health", "check", "restore", "salvage"}, name)
}

func fromEnvironment(flags *flag.FlagSet, getenv func(string) string) (err error) {
	set := alreadySet(flags)
	flags.VisitAll(func(f *flag.Flag) {
		variable := "LYRA_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := getenv(variable); value != "" && !set[f.Name] && !isCommand(f.Name) && err == nil {
			if err = flags.Set(f.Name, value); err != nil {
				err = fmt.Errorf("invalid value %q for %s: %w", value, variable, err)
			}
		}
	})
	return err
}

func (c *Config) check() error {
	switch {
	case c.DataDir == "":
		return errors.New("-data-dir is empty")
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("-tls-cert and -tls-key go together")
	case c.ClusterKeyFile == "" && len(c.Join) > 0:
		return errors.New("-join needs -cluster-key-file; make a key with lyra keygen")
	case c.ClusterKeyFile != "" && (c.ClusterPort == 0 || c.PeerPort == 0):
		return errors.New("a cluster needs both -cluster-port and -peer-port; leave out -cluster-key-file to run alone")
	case c.Check && c.Restore != "":
		return errors.New("give -check or -restore, not both")
	case c.Salvage != "" && (c.Check || c.Restore != ""):
		return errors.New("give -salvage without -check or -restore")
	case c.Health && (c.Check || c.Restore != "" || c.Salvage != ""):
		return errors.New("give -health without -check, -restore or -salvage")
	}
	return mailbox.CheckWord("-name", c.Name)
}
