package codec

import (
	"math"
	"strings"
	"time"
)

// ParseDuration reads a Go duration, which may begin with days (7d, 1d12h), or
// a bare number of seconds. It refuses a negative one. The error calls it name.
func ParseDuration(name, text string) (time.Duration, error) {
	d, ok := parseDuration(text)
	if !ok || d < 0 || d == math.MaxInt64 {
		return 0, invalid("%s must be a duration such as 10s or 5m, or a number of seconds, and not %.64q", name, text)
	}
	return d, nil
}

func parseDuration(text string) (time.Duration, bool) {
	const hoursPerDay = 24
	if isDecimal(text) {
		text += "s"
	}
	days, rest, hasDays := strings.Cut(text, "d")
	if !hasDays {
		d, err := time.ParseDuration(text)
		return d, err == nil
	}
	asHours, err := time.ParseDuration(days + "h")
	if err != nil || !isDecimal(days) || strings.ContainsAny(rest, "+-") {
		return 0, false
	}
	var d time.Duration
	if rest != "" {
		d, err = time.ParseDuration(rest)
	}
	return asHours*hoursPerDay + d, err == nil && asHours <= (math.MaxInt64-d)/hoursPerDay
}

func isDecimal(text string) bool { return strings.Trim(text, "0123456789.") == "" }
