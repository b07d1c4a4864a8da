package sqs

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// form is the parameters of the Query form by name, or those of one item of a list.
type form map[string]string

// parseForm reads a URL's query or a form's body. Unlike url.ParseQuery it allows
// semicolons, and its strings do not keep the whole request in memory.
func parseForm(encoded []byte) (form, error) {
	var f form
	for pair := range bytes.SplitSeq(encoded, []byte{'&'}) {
		if len(pair) == 0 {
			continue
		}
		rawName, rawValue, _ := bytes.Cut(pair, []byte{'='})
		name, nameErr := url.QueryUnescape(string(rawName))
		value, valueErr := url.QueryUnescape(string(rawValue))
		switch err := cmp.Or(nameErr, valueErr); {
		case err != nil:
			return nil, malformedInput.with("the parameter %.80q has an %v", rawName, err)
		case f.has(name) && f[name] != value:
			return nil, malformedInput.with("the parameter %.80q comes twice, with different values", name)
		case len(f) == maxValues:
			return nil, errTooManyValues
		case f == nil:
			f = form{}
		}
		f[name] = value
	}
	return f, nil
}

// hasAction reports whether a body, which need not be a form at all, has an Action parameter.
func hasAction(body []byte) bool {
	return bytes.HasPrefix(body, []byte("Action=")) || bytes.Contains(body, []byte("&Action="))
}

func (f form) has(name string) bool {
	_, found := f[name]
	return found
}

// addMissing adds the parameters of another form that this one lacks.
func (f *form) addMissing(other form) {
	if len(other) > 0 {
		merged := maps.Clone(other)
		maps.Copy(merged, *f)
		*f = merged
	}
}

// items returns the items of a list in the order of their numbers. "List.2.Name" is the
// parameter "Name" of an item, and "List.2" its parameter "". A lone item may lack its number.
func (f form) items(list string) []form {
	var byNumber map[uint64]form
	for name, value := range f {
		rest, found := strings.CutPrefix(name, list)
		if !found || rest != "" && rest[0] != '.' {
			continue
		}
		rest = strings.TrimPrefix(rest, ".")
		digits, member, _ := strings.Cut(rest, ".")
		number, err := strconv.ParseUint(digits, 10, 64)
		if err != nil {
			number, member = 0, rest
		}
		if byNumber == nil {
			byNumber = map[uint64]form{}
		}
		if byNumber[number] == nil {
			byNumber[number] = form{}
		}
		byNumber[number][member] = value
	}
	var items []form
	for _, number := range slices.Sorted(maps.Keys(byNumber)) {
		items = append(items, byNumber[number])
	}
	return items
}

func (f form) list(name string) (values []string) {
	for _, item := range f.items(name) {
		values = append(values, item[""])
	}
	return values
}

// pairs returns a map of strings, whose items have the parameters key and "Value".
func (f form) pairs(name, key string) map[string]string {
	items := f.items(name)
	if len(items) == 0 {
		return nil
	}
	pairs := make(map[string]string, len(items))
	for _, item := range items {
		pairs[item[key]] = item["Value"]
	}
	return pairs
}

func (f form) optional(name string) *string {
	if f.has(name) {
		return new(f[name])
	}
	return nil
}

// formReader reads the parameters that can be malformed, and keeps the first error.
type formReader struct{ err error }

func (r *formReader) fail(err error) { r.err = cmp.Or(r.err, err) }

func (r *formReader) number(f form, name string) *int64 {
	if !f.has(name) {
		return nil
	}
	n, err := strconv.ParseInt(f[name], 10, 64)
	if err != nil {
		r.fail(invalidParameter.with("%s must be a whole number, not %.64q", name, f[name]))
	}
	return &n
}

func (r *formReader) attributes(f form, list string) (values map[string]attributeValue) {
	for _, item := range f.items(list) {
		name := item["Name"]
		binary, err := base64.StdEncoding.DecodeString(item["Value.BinaryValue"])
		if err != nil {
			r.fail(malformedInput.with("the BinaryValue of the attribute %.256q is not base64", name))
		}
		if _, twice := values[name]; twice {
			r.fail(invalidParameter.with("a message has two attributes named %.256q", name))
		}
		if values == nil {
			values = map[string]attributeValue{}
		}
		values[name] = attributeValue{item["Value.DataType"], item["Value.StringValue"], binary}
	}
	return values
}

func (r *formReader) entry(f form) entry {
	return entry{
		ID:                      f["Id"],
		MessageBody:             rawText(f["MessageBody"]),
		DelaySeconds:            r.number(f, "DelaySeconds"),
		MessageAttributes:       r.attributes(f, "MessageAttribute"),
		MessageSystemAttributes: r.attributes(f, "MessageSystemAttribute"),
		GroupID:                 f.optional("MessageGroupId"),
		DeduplicationID:         f.optional("MessageDeduplicationId"),
		ReceiptHandle:           f.optional("ReceiptHandle"),
		VisibilityTimeout:       r.number(f, "VisibilityTimeout"),
	}
}

// readForm fills in the input from the Query form.
func (in *input) readForm(f form, action string) error {
	var r formReader
	*in = input{
		entry:                        r.entry(f),
		QueueURL:                     f["QueueUrl"],
		QueueName:                    f["QueueName"],
		QueueNamePrefix:              f["QueueNamePrefix"],
		MaxResults:                   r.number(f, "MaxResults"),
		NextToken:                    f["NextToken"],
		Attributes:                   f.pairs("Attribute", "Name"),
		AttributeNames:               f.list("AttributeName"),
		Tags:                         f.pairs("Tag", "Key"),
		TagKeys:                      f.list("TagKey"),
		MaxNumberOfMessages:          r.number(f, "MaxNumberOfMessages"),
		WaitTimeSeconds:              r.number(f, "WaitTimeSeconds"),
		MessageAttributeNames:        f.list("MessageAttributeName"),
		MessageSystemAttributeNames:  f.list("MessageSystemAttributeName"),
		ReceiveRequestAttemptID:      f.optional("ReceiveRequestAttemptId"),
		Label:                        f["Label"],
		AccountIDs:                   f.list("AWSAccountId"),
		Actions:                      f.list("ActionName"),
		SourceARN:                    f["SourceArn"],
		DestinationARN:               f["DestinationArn"],
		MaxNumberOfMessagesPerSecond: r.number(f, "MaxNumberOfMessagesPerSecond"),
		TaskHandle:                   f["TaskHandle"],
	}
	entries := f.items(action + "RequestEntry")
	// One entry over the limit is enough for the batch to be refused.
	for _, item := range entries[:min(len(entries), maxBatchEntries+1)] {
		in.Entries = append(in.Entries, r.entry(item))
	}
	return r.err
}
