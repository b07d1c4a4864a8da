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
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, nameErr := url.QueryUnescape(rawName)
		value, err := url.QueryUnescape(rawValue)
		if err != nil || nameErr != nil {
			return nil, invalid("form field %.64q has a %% that is not an escape; write %%25, or use curl --data-urlencode", rawName)
		}
		if err := fields.add(name); err != nil {
			return nil, err
		}
		if err := setFormField(m, name, value, limits); err != nil {
			return nil, err
		}
	}
	if len(fields) == 0 {
		return nil, errEmpty
	}
	return m, nil
}

func setFormField(m *mailbox.Message, name, value string, limits mailbox.Limits) (err error) {
	switch name {
	case bodyField:
		m.Body = []byte(value)
	case timestampField:
		err = setTimestamp(m, value)
	case priorityField:
		if value != "" {
			err = setPriority(m, value)
		}
	case headersField:
		if value != "" {
			m.Headers, err = decodeJSONHeaders([]byte(value), limits)
		}
	case idField:
		if value != "" {
			err = errHasID
		}
	default:
		text := textOf(m, name)
		if text == nil {
			return errUnknownField(name)
		}
		*text = strings.Clone(value)
	}
	return err
}
