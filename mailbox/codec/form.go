package codec

import (
	"net/url"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

// DecodeForm reads a URL-encoded message. Its body is the bytes themselves,
// and its headers are a JSON object.
func DecodeForm(data []byte, limits mailbox.Limits) (*mailbox.Message, error) {
	m := new(mailbox.Message)
	fields := make(seen, 0, 4)
	for pair := range strings.SplitSeq(string(data), "&") {
		if pair == "" {
			continue
		}
		rawName, rawValue, hasValue := strings.Cut(pair, "=")
		name, nameErr := unescape(rawName)
		value, err := unescape(rawValue)
		if err != nil || nameErr != nil {
			return nil, invalid("form field %.64q has a %% that is not an escape; write %%25, or use curl --data-urlencode", rawName)
		}
		if err := fields.add(name); err != nil {
			return nil, err
		}
		// The message must not pin the whole form. A body is copied anyway.
		if name != bodyField {
			value = strings.Clone(value)
		}
		if err := setField(m, name, value, limits); err != nil {
			return nil, err
		}
		if !hasValue {
			return nil, invalid("form field %q has no value; write %[1]s=...", name)
		}
	}
	if len(fields) == 0 {
		return nil, errEmpty
	}
	return m, nil
}

// unescape looks for escapes much faster than the library does.
func unescape(text string) (string, error) {
	if strings.IndexByte(text, '%') < 0 && strings.IndexByte(text, '+') < 0 {
		return text, nil
	}
	return url.QueryUnescape(text)
}
