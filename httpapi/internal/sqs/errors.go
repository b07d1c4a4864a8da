package sqs

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
)

// errorKind is one of SQS's errors: its __type in JSON, its code in the Query form, and its status.
type errorKind struct {
	jsonType, code string
	status         int
}

const (
	sqsType   = "com.amazonaws.sqs#"
	coralType = "com.amazon.coral.service#"
	sqsCode   = "AWS.SimpleQueueService."
)

var (
	queueDoesNotExist     = errorKind{sqsType + "QueueDoesNotExist", sqsCode + "NonExistentQueue", http.StatusBadRequest}
	queueNameExists       = errorKind{sqsType + "QueueNameExists", "QueueAlreadyExists", http.StatusBadRequest}
	invalidParameter      = errorKind{coralType + "InvalidParameterValueException", "InvalidParameterValue", http.StatusBadRequest}
	missingParameter      = errorKind{coralType + "MissingRequiredParameterException", "MissingParameter", http.StatusBadRequest}
	invalidAttributeName  = errorKind{sqsType + "InvalidAttributeName", "InvalidAttributeName", http.StatusBadRequest}
	invalidAttributeValue = errorKind{sqsType + "InvalidAttributeValue", "InvalidAttributeValue", http.StatusBadRequest}
	invalidContents       = errorKind{sqsType + "InvalidMessageContents", "InvalidMessageContents", http.StatusBadRequest}
	emptyBatch            = errorKind{sqsType + "EmptyBatchRequest", sqsCode + "EmptyBatchRequest", http.StatusBadRequest}
	tooManyEntries        = errorKind{sqsType + "TooManyEntriesInBatchRequest", sqsCode + "TooManyEntriesInBatchRequest", http.StatusBadRequest}
	entryIDsNotDistinct   = errorKind{sqsType + "BatchEntryIdsNotDistinct", sqsCode + "BatchEntryIdsNotDistinct", http.StatusBadRequest}
	invalidEntryID        = errorKind{sqsType + "InvalidBatchEntryId", sqsCode + "InvalidBatchEntryId", http.StatusBadRequest}
	batchTooLong          = errorKind{sqsType + "BatchRequestTooLong", sqsCode + "BatchRequestTooLong", http.StatusBadRequest}
	unknownOperation      = errorKind{coralType + "UnknownOperationException", "InvalidAction", http.StatusBadRequest}
	malformedInput        = errorKind{coralType + "SerializationException", "MalformedInput", http.StatusBadRequest}
	invalidHandle         = errorKind{sqsType + "ReceiptHandleIsInvalid", "ReceiptHandleIsInvalid", http.StatusNotFound}
	invalidAddress        = errorKind{sqsType + "InvalidAddress", "InvalidAddress", http.StatusNotFound}
	resourceNotFound      = errorKind{sqsType + "ResourceNotFoundException", "ResourceNotFoundException", http.StatusNotFound}
	overLimit             = errorKind{sqsType + "OverLimit", "OverLimit", http.StatusForbidden}
	throttled             = errorKind{sqsType + "RequestThrottled", "RequestThrottled", http.StatusForbidden}
	invalidSignature      = errorKind{coralType + "InvalidSignatureException", "SignatureDoesNotMatch", http.StatusForbidden}
	unknownAccessKey      = errorKind{coralType + "UnrecognizedClientException", "InvalidClientTokenId", http.StatusForbidden}
	accessDenied          = errorKind{coralType + "AccessDeniedException", "AccessDenied", http.StatusForbidden}
	missingSignature      = errorKind{coralType + "MissingAuthenticationTokenException", "MissingAuthenticationToken", http.StatusForbidden}
	internalFailure       = errorKind{coralType + "InternalFailure", "InternalFailure", http.StatusInternalServerError}
	serviceUnavailable    = errorKind{coralType + "ServiceUnavailableException", "ServiceUnavailable", http.StatusServiceUnavailable}
)

// kinds maps the model's errors. SDKs repeat a request that is throttled or gets a 5xx status.
var kinds = map[mailbox.Code]errorKind{
	mailbox.ErrInvalid:         invalidParameter,
	mailbox.ErrTooLarge:        invalidParameter,
	mailbox.ErrKeyRange:        invalidParameter,
	mailbox.ErrDuplicate:       invalidParameter,
	mailbox.ErrNoMessage:       invalidParameter,
	mailbox.ErrStale:           invalidParameter,
	mailbox.ErrInUse:           invalidParameter,
	mailbox.ErrNoMailbox:       queueDoesNotExist,
	mailbox.ErrExists:          queueNameExists,
	mailbox.ErrNotFound:        resourceNotFound,
	mailbox.ErrFull:            overLimit,
	mailbox.ErrLimit:           throttled,
	mailbox.ErrUnauthenticated: invalidSignature,
	mailbox.ErrForbidden:       accessDenied,
	mailbox.ErrDiskFull:        serviceUnavailable,
	mailbox.ErrUnavailable:     serviceUnavailable,
}

func (k errorKind) isSendersFault() bool { return k.status < http.StatusInternalServerError }

// apiError is a refusal that this package makes itself.
type apiError struct {
	kind  errorKind
	cause string
}

func (k errorKind) with(format string, args ...any) error {
	return &apiError{k, fmt.Sprintf(format, args...)}
}

func (e *apiError) Error() string { return e.cause }

// Unwrap keeps the refusal from being logged as a failure of the agent's.
func (*apiError) Unwrap() error { return mailbox.ErrInvalid }

func errMissing(parameter string) error {
	return missingParameter.with("the request must have the parameter %s", parameter)
}

func kindOf(err error) errorKind {
	if e, ok := errors.AsType[*apiError](err); ok {
		return e.kind
	}
	if errors.Is(err, access.ErrUnknownKey) {
		return unknownAccessKey
	}
	if kind, ok := kinds[mailbox.CodeOf(err)]; ok {
		return kind
	}
	return internalFailure
}

// sendError answers with an error, in the request's wire form.
func sendError(c *web.Call, err error) error {
	kind, fault := kindOf(err), "Receiver"
	if kind.isSendersFault() {
		fault = "Sender"
	}
	out, requestID := reply{json: isJSON(c.Request)}, newRequestID(c.Writer)
	if out.json {
		c.Writer.Header().Set("X-Amzn-Query-Error", kind.code+";"+fault)
		out.object(func() {
			out.text("__type", kind.jsonType)
			out.text("message", err.Error())
		})
	} else {
		out.write(xmlHeader, "<ErrorResponse", xmlNamespace, "><Error>")
		out.text("Type", fault)
		out.text("Code", kind.code)
		out.text("Message", err.Error())
		out.write("<Detail/></Error><RequestId>", requestID, "</RequestId></ErrorResponse>")
	}
	return c.Send(kind.status, out.contentType(), out.body)
}
