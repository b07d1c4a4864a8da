package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lyra-mq/lyra/mailbox/codec"
)

// flagValue is a flag that is checked as it is set, so that a bad value is an error of usage.
type flagValue struct {
	kind, initial string
	set           func(string) error
}

func (v flagValue) Type() string          { return v.kind }
func (v flagValue) String() string        { return v.initial }
func (v flagValue) Set(text string) error { return v.set(text) }

// parsedFlag returns a flag that parses its value into target. What target holds now is the default.
func parsedFlag[T comparable](target *T, kind string, parse func(string) (T, error)) flagValue {
	v := flagValue{kind: kind, set: func(text string) (err error) {
		*target, err = parse(text)
		return err
	}}
	if *target != *new(T) {
		v.initial = fmt.Sprint(*target)
	}
	return v
}

func durationFlag(target *time.Duration, least time.Duration) flagValue {
	return parsedFlag(target, "duration", func(text string) (time.Duration, error) {
		d, err := parseDuration(text)
		if err == nil && d < least {
			err = fmt.Errorf("want at least %v", least)
		}
		return d, err
	})
}

func numberFlag(target *int, least, most int) flagValue {
	return parsedFlag(target, "number", func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("want a whole number from %d to %d", least, most)
		}
		return n, nil
	})
}

func parseDuration(text string) (time.Duration, error) {
	d, err := codec.ParseDuration("", text)
	if err != nil {
		return 0, errors.New("want a duration such as 500ms, 10s, 5m, 48h or 7d")
	}
	return d, nil
}

func parseWhole(text string) (int64, error) {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return 0, errors.New("want a whole number of at most 64 bits")
	}
	return n, nil
}

func parseSize(text string) (int, error) {
	n, err := humanize.ParseBytes(text)
	// The library drops commas, and would read 1,5MB as 15MB.
	if err != nil || n > math.MaxInt32 || strings.Contains(text, ",") {
		return 0, errors.New("want a size below 2GiB, as bytes or with a unit such as 64KiB")
	}
	return int(n), nil
}
