package main

import (
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// A system refuses to start a program whose environment is too large. These
// limits stay below that, so that no message can keep a job from starting.
const (
	maxVariableBytes    = 100 << 10
	maxEnvironmentBytes = 256 << 10
	// variableOverhead is a variable's pointer, equals sign and final zero byte.
	variableOverhead = 10
)

const headerPrefix = "LYRA_HEADER_"

type variable struct{ name, value string }

// jobEnvironment returns the environment of a message's job, and the names of
// the variables that had to be left out. Inherited variables that describe a
// message are dropped, since they would describe another one.
func jobEnvironment(inherited []string, mailboxName string, d *mailbox.Delivery) (env, omitted []string) {
	fields := fieldVariables(mailboxName, d)
	env = slices.DeleteFunc(slices.Clone(inherited), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return strings.HasPrefix(name, headerPrefix) || slices.ContainsFunc(fields, func(v variable) bool { return v.name == name })
	})
	fields = slices.DeleteFunc(fields, func(v variable) bool { return v.value == "" })
	remaining := maxEnvironmentBytes
	for _, v := range append(fields, headerVariables(d.Headers)...) {
		size := len(v.name) + len(v.value) + variableOverhead
		if size > min(remaining, maxVariableBytes) || strings.ContainsRune(v.value, 0) {
			omitted = append(omitted, v.name)
			continue
		}
		env, remaining = append(env, v.name+"="+v.value), remaining-size
	}
	return env, omitted
}

// fieldVariables has a variable for every field. It is empty if the message lacks that field.
func fieldVariables(mailboxName string, d *mailbox.Delivery) []variable {
	var timestamp string
	if !d.Timestamp.IsZero() {
		timestamp = d.Timestamp.UTC().Format(time.RFC3339Nano)
	}
	return []variable{
		{"LYRA_MAILBOX", mailboxName},
		{"LYRA_MESSAGE_ID", d.ID.String()},
		{"LYRA_DELIVERIES", strconv.Itoa(d.Deliveries)},
		{"LYRA_RECEIPT", d.Receipt()},
		{"LYRA_GROUP", d.Group},
		{"LYRA_KEY", unlessZero(d.Key)},
		{"LYRA_PRIORITY", unlessZero(d.Priority)},
		{"LYRA_TIMESTAMP", timestamp},
		{"LYRA_TOPIC", d.Topic},
		{"LYRA_CONTENT_TYPE", d.ContentType},
		{"LYRA_CONTENT_ENCODING", d.ContentEncoding},
		{"LYRA_CORRELATION_ID", d.CorrelationID},
		{"LYRA_REPLY_TO", d.ReplyTo},
		{"LYRA_TYPE", d.Type},
		{"LYRA_USER_ID", d.UserID},
		{"LYRA_APP_ID", d.AppID},
		{"LYRA_HEADERS", headersJSON(d.Headers)},
	}
}

// headerVariables has a variable for each header. Of two headers whose names
// give the same variable, the first wins.
func headerVariables(headers mailbox.Headers) (variables []variable) {
	seen := map[string]bool{}
	for _, h := range headers {
		if name := headerPrefix + strings.Map(variableRune, h.Name); !seen[name] {
			seen[name] = true
			variables = append(variables, variable{name, h.Text()})
		}
	}
	return variables
}

// variableRune turns a character of a header's name into one that every shell allows in a variable's.
func variableRune(r rune) rune {
	switch {
	case 'a' <= r && r <= 'z':
		return r - 'a' + 'A'
	case 'A' <= r && r <= 'Z', '0' <= r && r <= '9':
		return r
	}
	return '_'
}

// headersJSON returns the headers as a JSON object with their exact names, or "" if there are none.
func headersJSON(headers mailbox.Headers) string {
	if len(headers) == 0 {
		return ""
	}
	object := make(map[string]json.RawMessage, len(headers))
	for _, h := range headers {
		if h.Kind == mailbox.JSONHeader {
			object[h.Name] = json.RawMessage(h.Value)
		} else {
			object[h.Name], _ = json.Marshal(h.Text()) // A string always encodes.
		}
	}
	text, _ := json.Marshal(object) // The agent has checked each JSON value.
	return string(text)
}
