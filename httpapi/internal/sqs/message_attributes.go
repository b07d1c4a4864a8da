package sqs

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	maxAttributes = 10
	// maxAttributeText bounds an attribute's name, and its type.
	maxAttributeText = 256

	stringType, numberType, binaryType = "String", "Number", "Binary"
)

// attribute is a message attribute that has been checked. A binary value is raw bytes.
type attribute struct{ name, dataType, value string }

// baseType is the type without its label.
func (a attribute) baseType() string {
	base, _, _ := strings.Cut(a.dataType, ".")
	return base
}

// isAllowed reports whether SQS can carry a character: those that XML 1.0 can.
func isAllowed(r rune) bool {
	return r >= ' ' && r != 0xFFFE && r != 0xFFFF || r == '\t' || r == '\n' || r == '\r'
}

// isText reports whether SQS can carry a string.
func isText(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !isAllowed(r) })
}

// isTextBody is isText for a body, which it neither copies nor decodes while it is ASCII.
func isTextBody(body []byte) bool {
	for i := 0; i < len(body); {
		r, size := rune(body[i]), 1
		if r >= utf8.RuneSelf {
			if r, size = utf8.DecodeRune(body[i:]); size == 1 {
				return false
			}
		}
		if i += size; !isAllowed(r) {
			return false
		}
	}
	return true
}

func isAttributeName(name string) bool {
	lower := strings.ToLower(name)
	return consistsOf(name, maxAttributeText, "_-.") && !strings.Contains("."+name+".", "..") &&
		!strings.HasPrefix(lower, "aws.") && !strings.HasPrefix(lower, "amazon.")
}

var decimalNumber = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)

func isJSONNumber(text string) bool {
	return decimalNumber.MatchString(text) && json.Valid([]byte(text))
}

// check reports what is wrong with an attribute's type or value.
func (a attribute) check() error {
	base := a.baseType()
	switch {
	case base != stringType && base != numberType && base != binaryType:
		return invalidParameter.with("the DataType of the attribute %q must be String, Number or Binary, with any .label, not %.64q", a.name, a.dataType)
	case utf8.RuneCountInString(a.dataType) > maxAttributeText || !isText(a.dataType):
		return invalidParameter.with("the DataType of the attribute %q must be text of at most %d characters", a.name, maxAttributeText)
	case a.value == "" && base == binaryType:
		return invalidParameter.with("the attribute %q must have a BinaryValue that is not empty", a.name)
	case a.value == "":
		return invalidParameter.with("the attribute %q must have a StringValue that is not empty", a.name)
	case base == numberType && !decimalNumber.MatchString(a.value):
		return invalidParameter.with("the attribute %q is a Number, and %.64q is not one", a.name, a.value)
	case base == stringType && !isText(a.value):
		return invalidParameter.with("the attribute %q holds a character that SQS cannot carry; send it as Binary", a.name)
	}
	return nil
}

func (v attributeValue) named(name string) attribute {
	a := attribute{name: name, dataType: v.DataType}
	if a.baseType() == binaryType {
		a.value = string(v.BinaryValue)
	} else {
		a.value = v.StringValue
	}
	return a
}

// readAttributes checks a sender's attributes, and sorts them by name.
func readAttributes(values map[string]attributeValue) ([]attribute, error) {
	if len(values) > maxAttributes {
		return nil, invalidParameter.with("a message has at most %d attributes, not %d", maxAttributes, len(values))
	}
	var all []attribute
	for name, value := range values {
		all = append(all, value.named(name))
	}
	sortAttributes(all)
	for _, a := range all {
		if !isAttributeName(a.name) {
			return nil, invalidParameter.with("%.300q cannot name an attribute: that takes 1 to %d letters, digits, hyphens, underscores and dots, "+
				"with no dot first, last or doubled, and no aws. or amazon. in front", a.name, maxAttributeText)
		}
		if err := a.check(); err != nil {
			return nil, err
		}
	}
	return all, nil
}

const traceAttribute = "AWSTraceHeader"

// readSystemAttributes checks the system attributes that a sender may set. There is one.
func readSystemAttributes(values map[string]attributeValue) (all []attribute, err error) {
	for name, value := range values {
		if name != traceAttribute || value.DataType != stringType {
			return nil, invalidParameter.with("the only system attribute that a sender may set is %s, a String; not %.80q, a %.64q", traceAttribute, name, value.DataType)
		}
		all = []attribute{value.named(name)}
		err = all[0].check()
	}
	return all, err
}

func sortAttributes(all []attribute) {
	slices.SortFunc(all, func(a, b attribute) int { return cmp.Compare(a.name, b.name) })
}

// md5OfAttributes writes the digest that SDKs check, unless there are no attributes. They must be sorted.
func (r *reply) md5OfAttributes(name string, all []attribute) {
	if len(all) == 0 {
		return
	}
	var data []byte
	add := func(text string) { data = append(binary.BigEndian.AppendUint32(data, uint32(len(text))), text...) }
	for _, a := range all {
		add(a.name)
		add(a.dataType)
		if a.baseType() == binaryType {
			data = append(data, 2)
		} else {
			data = append(data, 1)
		}
		add(a.value)
	}
	r.md5(name, data)
}

// isAskedFor reports whether a receive's MessageAttributeNames cover a name.
func isAskedFor(name string, patterns []string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		prefix, isPrefix := strings.CutSuffix(pattern, ".*")
		return pattern == name || pattern == "All" || pattern == "*" || isPrefix && strings.HasPrefix(name, prefix)
	})
}
