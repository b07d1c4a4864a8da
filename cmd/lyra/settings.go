package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// setting is a flag of declare and set. Its name in the API has underscores.
type setting struct {
	flag, kind, usage string
	encode            func(string) (json.RawMessage, error)
}

var settings = []setting{
	{"lease", "duration", "how long a consumer has to ack (5m if unset)", encoded(durationText)},
	{"delay", "duration", "hold each new message back for this long", encoded(durationText)},
	{"retention", "duration", "remove a message this long after its put", encoded(durationText)},
	{"max-deliveries", "number", "move a message to --dead-letter after this many deliveries", encoded(parseWhole)},
	{"dead-letter", "mailbox", "where messages go after --max-deliveries", encoded(func(name string) (string, error) { return name, nil })},
	{"max-messages", "number", "refuse puts beyond this many messages", encoded(parseWhole)},
	{"max-body-bytes", "size", "refuse larger bodies", encoded(parseSize)},
	{"key-range", "MIN:MAX", "refuse keys outside this range", encoded(parseKeyRange)},
	{"dedup", "bool", "refuse a body that the mailbox holds already", encoded(strconv.ParseBool)},
	{"idempotency-window", "duration", "how long a put's --idempotency-key is remembered (5m if unset)", encoded(durationText)},
	{"replicated", "bool", "keep one queue for the whole cluster, on the agents of lyra replicas", encoded(strconv.ParseBool)},
	{"paused", "bool", "deliver nothing until lyra resume", encoded(strconv.ParseBool)},
	{"delete-when-unused", "duration", "abandon the mailbox after this long without a consumer", encoded(durationText)},
}

func encoded[T any](parse func(string) (T, error)) func(string) (json.RawMessage, error) {
	return func(text string) (json.RawMessage, error) {
		value, err := parse(text)
		if err != nil {
			return nil, err
		}
		return json.Marshal(value)
	}
}

func durationText(text string) (string, error) {
	d, err := parseDuration(text)
	return d.String(), err
}

func parseKeyRange(text string) (codec.KeyRange, error) {
	low, high, _ := strings.Cut(text, ":")
	least, lowErr := parseWhole(low)
	most, highErr := parseWhole(high)
	if cmp.Or(lowErr, highErr) != nil {
		return codec.KeyRange{}, errors.New("want two whole numbers, as in 0:9")
	}
	return codec.KeyRange{Min: least, Max: most}, nil
}

// settingFlags adds a flag for each setting, and returns the patch that they fill.
func settingFlags(cmd *cobra.Command) agentapi.Patch {
	patch := agentapi.Patch{}
	record := func(flag string, value json.RawMessage) error {
		name := strings.ReplaceAll(flag, "-", "_")
		if old, ok := patch[name]; ok && string(old) != string(value) {
			return fmt.Errorf("%s is given two values", flag)
		}
		patch[name] = value
		return nil
	}
	var names []string
	for _, s := range settings {
		names = append(names, s.flag)
		flag := cmd.Flags().VarPF(flagValue{kind: s.kind, set: func(text string) error {
			value, err := s.encode(text)
			if err != nil {
				return err
			}
			return record(s.flag, value)
		}}, s.flag, "", s.usage)
		if s.kind == "bool" {
			flag.NoOptDefVal = "true"
		}
	}
	cmd.Flags().Var(flagValue{kind: "settings", set: func(list string) error {
		for flag := range strings.SplitSeq(strings.ReplaceAll(list, "_", "-"), ",") {
			if !slices.Contains(names, flag) {
				return fmt.Errorf("want any of %s", strings.Join(names, ", "))
			}
			if err := record(flag, json.RawMessage("null")); err != nil {
				return err
			}
		}
		return nil
	}}, "unset", "put these back to their defaults, as in --unset delay,retention")
	_ = cmd.RegisterFlagCompletionFunc("unset", cobra.FixedCompletions(names, cobra.ShellCompDirectiveNoFileComp))
	return patch
}

func (a *app) declare() *cobra.Command {
	cmd := &cobra.Command{
		Use: "declare NAME", Short: "Create a mailbox", SuggestFor: []string{"create", "new"},
		Long:    "Create a mailbox. One that exists keeps its messages, and the settings that are not named.",
		Example: "  lyra declare jobs --lease 1m --max-deliveries 5 --dead-letter jobs.dead",
	}
	patch := settingFlags(cmd)
	return a.onMailbox(cmd, a.change((*agentapi.Client).Declare, patch, "declared"))
}

func (a *app) set() *cobra.Command {
	cmd := &cobra.Command{
		Use: "set NAME", Short: "Change a mailbox's settings",
		Example: "  lyra set jobs --retention 48h --unset max-messages",
	}
	patch := settingFlags(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if len(patch) == 0 {
			return errors.New("name a setting to change, as in --lease 1m")
		}
		return nil
	}
	return a.onMailbox(cmd, a.change((*agentapi.Client).Configure, patch, "changed"))
}

func (a *app) pause() *cobra.Command {
	return a.setPaused(&cobra.Command{Use: "pause NAME", Short: "Stop deliveries; puts go on"}, true, "paused")
}

func (a *app) resume() *cobra.Command {
	return a.setPaused(&cobra.Command{Use: "resume NAME", Short: "Start deliveries again"}, false, "resumed")
}

func (a *app) setPaused(cmd *cobra.Command, paused bool, verb string) *cobra.Command {
	patch := agentapi.Patch{"paused": strconv.AppendBool(nil, paused)}
	return a.onMailbox(cmd, a.change((*agentapi.Client).Configure, patch, verb))
}

// change returns an action that applies a patch. A script gets the mailbox as it is afterwards.
func (a *app) change(apply applier, patch agentapi.Patch, verb string) action {
	return func(ctx context.Context, args []string) error {
		stats, err := apply(a.client, ctx, args[0], patch)
		if err != nil {
			return err
		}
		return report(a, stats, verb+" "+args[0])
	}
}

type applier func(*agentapi.Client, context.Context, string, agentapi.Patch) (agentapi.Verbatim[agentapi.Stats], error)
