package sqs

import (
	"errors"
	"net/http"
	"strings"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const (
	targetHeader = "X-Amz-Target"
	targetPrefix = "AmazonSQS."
	// maxRequestBytes has room for the largest message with every byte escaped, and for
	// ten of them unescaped, so that a batch which is too long gets its own error.
	maxRequestBytes = 12 << 20
)

func header(r *http.Request, canonicalName string) string {
	if values := r.Header[canonicalName]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// target returns the action that a request in the JSON form names.
func target(r *http.Request) (action string, found bool) {
	return strings.CutPrefix(header(r, targetHeader), targetPrefix)
}

// isJSON reports whether a request has the JSON form, and wants its reply so.
func isJSON(r *http.Request) bool {
	_, found := target(r)
	return found || web.MediaType(header(r, "Content-Type")) == jsonType
}

// isSurelySQS reports whether a request's head names SQS, whatever its path.
func isSurelySQS(r *http.Request) bool {
	if _, found := target(r); found || strings.Contains(header(r, "Authorization"), scopeSuffix) {
		return true
	}
	return strings.Contains(r.URL.RawQuery, credentialParameter) && strings.HasSuffix(r.URL.Query().Get(credentialParameter), scopeSuffix)
}

// mayBeSQS also passes requests that are SQS's only if they have an Action. In a
// POST that shows only in the body, but no other API takes a POST at these paths.
func mayBeSQS(r *http.Request) bool {
	if isSurelySQS(r) {
		return true
	}
	if r.URL.Path != "/" && !isQueuePath(web.EscapedPath(r.URL)) {
		return false
	}
	return r.Method == http.MethodPost || r.Method == http.MethodGet && r.URL.Query().Has("Action")
}

// isQueuePath reports whether a path is an account of twelve digits, and a name.
func isQueuePath(path string) bool {
	owner, name, _ := strings.Cut(strings.Trim(path, "/"), "/")
	return isAccount(owner) && name != "" && !strings.Contains(name, "/")
}

func isAccount(text string) bool {
	return len(text) == len(account) && strings.Trim(text, "0123456789") == ""
}

// read checks the request's login, fills in c.in, and returns the action's name.
func (c *call) read() (action string, err error) {
	r, router := c.Request, c.server.Router
	query, err := parseForm([]byte(r.URL.RawQuery))
	if err != nil {
		return "", err
	}
	sig, unsigned := parseSignature(r, query)
	c.region = sig.regionOrDefault()
	login := routing.Login{User: sig.accessKey, Who: "sqs " + r.RemoteAddr}
	if !router.NeedsLogin() {
		if c.Session, err = router.Open(c.Context(), login); err != nil {
			return "", err
		}
	} else if unsigned != nil && isSurelySQS(r) {
		return "", unsigned
	}

	action, hasTarget := target(r)
	body, err := c.Body(maxRequestBytes)
	if errors.Is(err, mailbox.ErrTooLarge) {
		return "", errRequestTooLarge(action)
	} else if err != nil {
		return "", err
	}
	if c.Session == nil && unsigned == nil {
		if c.Session, err = sig.open(c.Call, router, login, body); err != nil {
			return "", err
		}
	}

	switch {
	case !isSurelySQS(r) && !query.has("Action") && !hasAction(body):
		return "", web.ErrUnclaimed
	case c.Session == nil:
		return "", unsigned
	case hasTarget && len(body) > 0:
		return action, c.in.readJSON(body)
	case hasTarget: // A presigned URL has the members of the body in its query.
		return action, c.in.readForm(query, action)
	}
	fields, err := parseForm(body)
	if err != nil {
		return "", err
	}
	fields.addMissing(query)
	if action = fields["Action"]; action == "" {
		return "", unknownOperation.with("the request has neither an Action parameter nor an %s header that begins with %s", targetHeader, targetPrefix)
	}
	return action, c.in.readForm(fields, action)
}

func errRequestTooLarge(action string) error {
	kind := invalidParameter
	if action == "SendMessageBatch" {
		kind = batchTooLong
	}
	return kind.with("the request is over %d bytes; a message or a batch holds at most %d", maxRequestBytes, maxMessageBytes)
}
