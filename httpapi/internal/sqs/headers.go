package sqs

import (
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

// This file carries message attributes to a message's headers, and back.

// The headers that hold what only SQS knows of a message. No attribute's name may
// begin as theirs do, so no sender can set them through SQS, and no receiver is shown them.
const (
	groupHeader         = "aws.sqs.group" // in a standard queue, which must not order by it
	deduplicationHeader = "aws.sqs.deduplication-id"
	traceHeader         = "aws.sqs.trace-header"
	senderHeader        = "aws.sqs.sender"
	// typePrefix and an attribute's name hold its DataType, unless the kind of its header implies that.
	typePrefix = "aws.sqs.type."
	// renamedPrefix goes before the name of an attribute that is one of deadLetterHeaders.
	renamedPrefix = "aws.sqs.attribute."
)

// deadLetterHeaders are the model's, which a receiver gets as system attributes or not at all.
var deadLetterHeaders = []string{
	mailbox.OriginHeader, mailbox.OriginIDHeader, mailbox.ReasonHeader, mailbox.ErrorHeader, mailbox.DeliveriesHeader, mailbox.FirstDeliveredHeader,
}

// base64Body marks a body that SQS cannot carry as it is.
var base64Body = attribute{"lyra-body-encoding", stringType, "base64"}

// appendHeaders appends the one or two headers that hold an attribute.
func (a attribute) appendHeaders(headers mailbox.Headers) mailbox.Headers {
	h, implied := mailbox.Header{Name: a.name, Value: a.value}, stringType
	if base := a.baseType(); base == binaryType {
		h.Kind, implied = mailbox.BinaryHeader, binaryType
	} else if base == numberType && isJSONNumber(a.value) {
		h.Kind, implied = mailbox.JSONHeader, numberType
	}
	if slices.Contains(deadLetterHeaders, a.name) {
		h.Name = renamedPrefix + a.name
	}
	return appendText(append(headers, h), typePrefix+a.name, a.dataType, implied)
}

// appendText appends a text header, unless it would only say what is implied without it.
func appendText(headers mailbox.Headers, name, value, implied string) mailbox.Headers {
	if value == implied {
		return headers
	}
	return append(headers, mailbox.Header{Name: name, Value: value})
}

// attributesOf returns the headers that can be attributes, sorted. Another protocol
// may have set any number, of which these are the first limit by name.
func attributesOf(headers mailbox.Headers, limit int) (all []attribute) {
	for _, h := range headers {
		name, renamed := strings.CutPrefix(h.Name, renamedPrefix)
		if renamed == slices.Contains(deadLetterHeaders, name) && isAttributeName(name) && h.Value != "" {
			all = append(all, attribute{name, impliedType(h), h.Value})
		}
	}
	sortAttributes(all)
	all = all[:min(len(all), limit)]
	for i, a := range all {
		if a.dataType = headers.Get(typePrefix + a.name); a.dataType != "" && a.check() == nil {
			all[i] = a
		}
	}
	return all
}

func impliedType(h mailbox.Header) string {
	switch {
	case h.Kind == mailbox.BinaryHeader || !isText(h.Value):
		return binaryType
	case h.Kind == mailbox.JSONHeader && isJSONNumber(h.Value):
		return numberType
	}
	return stringType
}
