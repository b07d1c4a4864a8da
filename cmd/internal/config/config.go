// Package config reads lyrad's settings. A flag wins over its LYRA_ variable,
// which wins over the configuration file.
package config

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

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
	MQSDialect, TaskFluxDialect                  string

	Name                  string
	ClusterKeyFile        string
	ClusterPort, PeerPort int
	Advertise             string
	Join                  []string

	Limits         mailbox.Limits
	MaxConnections int

	LogFormat        string
	LogLevel         slog.Level
	Pprof            bool
	MetricsMailboxes int

	// At most one of these is set, and it runs instead of the agent.
	Version, Check bool
	Restore        string

	// ConsulFlags is true if flags that only vegad needs were given.
	ConsulFlags bool

	File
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
	return c, c.check()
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
func isCommand(name string) bool { return name == "version" || name == "check" || name == "restore" }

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
	}
	return mailbox.CheckWord("-name", c.Name)
}
