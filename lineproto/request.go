package lineproto

import (
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const (
	maxIDBytes = 255
	// noID answers a line that has no usable request ID.
	noID = "-"
	// maxArgumentBytes bounds every request but publish.
	maxArgumentBytes = 1 << 20

	defaultPrefetch = 10_000
	maxPrefetch     = 1_000_000
)

// request is "{id} {action} [--confirm] {data}".
type request struct {
	id, action, data string
	confirm          bool
}

func parseRequest(line string) (r request, err error) {
	r.id, line, _ = strings.Cut(line, " ")
	r.action, r.data, _ = strings.Cut(line, " ")
	if first, rest, _ := strings.Cut(r.data, " "); first == "--confirm" {
		r.confirm, r.data = true, rest
	}
	switch {
	case !usableID(r.id):
		r.id = noID
		return r, malformed("bad-request-id", "a request ID is 1 to %d bytes, without tabs", maxIDBytes)
	case r.action != "publish" && len(r.data) > maxArgumentBytes:
		return r, malformed("arguments-too-long", "arguments take at most %d bytes", maxArgumentBytes)
	}
	return r, nil
}

func usableID(id string) bool {
	return id != "" && len(id) <= maxIDBytes && !strings.ContainsAny(id, "\t\r")
}

// words splits at spaces only: other white space is an error in a name, not a separator.
func words(data string) []string {
	return strings.FieldsFunc(data, func(r rune) bool { return r == ' ' })
}

func isFlag(word string) bool { return strings.HasPrefix(word, "--") }

func errUnknownFlag(word string) error { return malformed("unknown-flag", "unknown flag %.64q", word) }

// queueAndRest splits the arguments of consume and rebind.
func queueAndRest(data string) (string, []string, error) {
	all := words(data)
	if len(all) == 0 || isFlag(all[0]) {
		return "", nil, malformed("missing-queue", "the first argument must be a queue")
	}
	return strings.Clone(all[0]), all[1:], nil
}

type consumeArguments struct {
	queue        string
	events       routing.Rebinding
	deleteUnused *time.Duration
	manualAck    bool
	prefetch     int
}

const (
	deleteUnusedFlag = "--delete-queue-when-unused"
	allFlag          = "--all"
	updateFlag       = "--update"
)

func parseConsume(data string) (a consumeArguments, err error) {
	var rest []string
	if a.queue, rest, err = queueAndRest(data); err != nil {
		return a, err
	}
	a.prefetch = defaultPrefetch
	events := &a.events.With
	for _, word := range rest {
		switch flag, value, hasValue := strings.Cut(word, "="); {
		case !isFlag(word):
			*events = append(*events, word)
		case word == "--add":
			events = &a.events.Add
		case word == "--manual-ack":
			a.manualAck = true
		case flag == deleteUnusedFlag && !hasValue:
			a.deleteUnused = new(time.Duration)
		case flag == deleteUnusedFlag:
			seconds, err := strconv.ParseFloat(value, 64)
			if inRange := seconds >= 0 && seconds <= math.MaxInt32; err != nil || !inRange {
				return a, malformed("bad-seconds", "%s needs a number of seconds, not %.64q", flag, value)
			}
			a.deleteUnused = new(time.Duration(math.Round(seconds * float64(time.Second))))
		case flag == "--prefetch":
			if a.prefetch, err = strconv.Atoi(value); err != nil || a.prefetch < 1 || a.prefetch > maxPrefetch {
				return a, malformed("bad-prefetch", "--prefetch needs a number from 1 to %d, not %.64q", maxPrefetch, value)
			}
		default:
			return a, errUnknownFlag(word)
		}
	}
	a.events.Replace = len(a.events.With) > 0
	return a, nil
}

// maxMasks bounds the work of one rebind, which tries each mask on each event.
const maxMasks = 100

func parseRebind(data string) (queue string, change routing.Rebinding, err error) {
	queue, rest, err := queueAndRest(data)
	if err != nil {
		return "", change, err
	}
	var masks []string
	list := &change.With
	for _, word := range rest {
		switch {
		case !isFlag(word):
			*list = append(*list, word)
		case word == "--remove":
			list = &change.Remove
		case word == "--remove-mask":
			list = &masks
		case word == "--add":
			list = &change.Add
		default:
			return "", change, errUnknownFlag(word)
		}
	}
	change.Replace = len(change.With) > 0 || len(rest) == 0
	if len(masks) > 0 {
		change.RemoveIf, err = compileMasks(masks)
	}
	return queue, change, err
}

// compileMasks returns a test for events that match any mask, in which a star
// stands for any characters but a dot.
func compileMasks(masks []string) (func(event string) bool, error) {
	errMask := malformed("bad-mask", "a rebind takes up to %d masks, each a name with stars", maxMasks)
	if len(masks) > maxMasks {
		return nil, errMask
	}
	for i, mask := range masks {
		if mailbox.CheckWord("mask", mask) != nil {
			return nil, errMask
		}
		masks[i] = strings.ReplaceAll(regexp.QuoteMeta(mask), `\*`, `[^.]*`)
	}
	all, err := regexp.Compile("^(?:" + strings.Join(masks, "|") + ")$")
	if err != nil {
		return nil, errMask
	}
	return all.MatchString, nil
}
