package taskflux

import (
	"errors"
	"fmt"

	"github.com/lyra-mq/lyra/mailbox"
)

// fault is a violation of the protocol. Packets have no length, so the next one
// cannot be found after it, and the connection ends.
type fault struct {
	code faultCode
	text string
}

type faultCode int32

const (
	unexpectedPacket faultCode = 1
	badLength        faultCode = 2
	cutOff           faultCode = 3
	tooSlow          faultCode = 4
)

func faultf(code faultCode, format string, args ...any) *fault {
	return &fault{code, fmt.Sprintf(format, args...)}
}

func (f *fault) Error() string { return f.text }

func unexpected(got byte, wanted string) *fault {
	return faultf(unexpectedPacket, "expected %s, got the byte %+q", wanted, got)
}

// errorCode is the code of an error response, as the manual numbers them.
type errorCode int32

const (
	unknownError          errorCode = 0
	invalidName           errorCode = 1
	noSuchQueue           errorCode = 2
	queueExists           errorCode = 3
	keyOutOfRange         errorCode = 4 // never sent: a policy violation says the same, with the range
	invalidRange          errorCode = 5
	invalidMaxSize        errorCode = 6
	invalidMaxBody        errorCode = 7
	rangeRequired         errorCode = 8
	unknownImplementation errorCode = 9
)

var errorCodes = map[mailbox.Code]errorCode{
	mailbox.ErrInvalid:   invalidName,
	mailbox.ErrNoMailbox: noSuchQueue,
	mailbox.ErrExists:    queueExists,
}

// settingError is a mistake in a create command, for which mailbox has no kind of its own.
type settingError struct {
	code errorCode
	text string
}

func (e settingError) Error() string { return e.text }

// The codes of policy violations, as the manual numbers them.
const (
	otherPolicy = 0
	sizePolicy  = 1
	bodyPolicy  = 2
	keyPolicy   = 3
)

// outcome writes Ok, or the response that stands for err.
func (e *encoder) outcome(err error) {
	if err == nil {
		e.bytes(okPacket)
	} else if setting, ok := errors.AsType[settingError](err); ok {
		e.error(setting.code, err)
	} else if cause, ok := errors.AsType[*mailbox.Error](err); !ok || !e.violation(cause) {
		e.error(errorCodes[mailbox.CodeOf(err)], err)
	}
}

func (e *encoder) error(code errorCode, err error) {
	marker := byte(errorResponse)
	if e.dialect == DotNet {
		if marker = dotNetErrorResponse; code > keyOutOfRange {
			code--
		}
	}
	e.bytes(responsePacket, marker)
	e.int32(int64(code))
	e.string(err.Error())
}

// violation writes err if it is a policy violation, and reports whether it is.
func (e *encoder) violation(err *mailbox.Error) bool {
	body, key := int64(bodyPolicy), int64(keyPolicy)
	if e.dialect == DotNet {
		body, key = key, body
	}
	begin := func(policy int64) {
		e.bytes(responsePacket, policyResponse)
		e.int32(policy)
	}
	switch err.Code {
	case mailbox.ErrFull:
		begin(sizePolicy)
		e.int32(err.Max)
	case mailbox.ErrTooLarge:
		begin(body)
		e.int32(err.Max)
	case mailbox.ErrKeyRange:
		begin(key)
		e.int64(err.Min)
		e.int64(err.Max)
	case mailbox.ErrDuplicate:
		begin(otherPolicy)
		e.string(err.Error())
	default:
		return false
	}
	return true
}
