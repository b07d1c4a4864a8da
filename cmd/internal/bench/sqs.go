package bench

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
)

// ErrNoSQS means that the agent is too old for SQS, or does not take the password as the user's signing secret.
var ErrNoSQS = errors.New("the agent refuses SQS")

// sqsConn speaks SQS's JSON form. With a login it signs its requests with the password.
type sqsConn struct {
	httpConn
	host, user, secret string
}

// sqsRequest has the members of the requests that an sqsConn makes.
type sqsRequest struct {
	QueueURL        string `json:"QueueUrl,omitempty"`
	QueueName       string `json:",omitempty"`
	MessageBody     string `json:",omitempty"`
	ReceiptHandle   string `json:",omitempty"`
	WaitTimeSeconds *int   `json:",omitempty"`
}

func connectSQS(ctx context.Context, target Target, name string, _ int) (Conn, error) {
	address, err := url.Parse(target.URL)
	if err != nil {
		return nil, err
	}
	c := sqsConn{host: address.Host, user: target.User, secret: target.Password}
	target.User, target.Password = "", "" // or Basic Auth would replace the signature
	if c.httpConn, err = connectHTTP(ctx, target, name); err != nil {
		return nil, err
	}
	// Any other failure shows in the first put or take.
	_, err = c.call(ctx, "GetQueueUrl", sqsRequest{QueueName: name}, 0)
	if refusal, ok := errors.AsType[*agentapi.Refusal](err); ok && refusal.Status > http.StatusBadRequest && refusal.Status < http.StatusInternalServerError {
		c.Close()
		return nil, fmt.Errorf("%w (%w)", ErrNoSQS, err)
	}
	return c, nil
}

func (c sqsConn) call(ctx context.Context, action string, request sqsRequest, wait time.Duration) ([]byte, error) {
	body, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	header := http.Header{"Content-Type": {"application/x-amz-json-1.0"}, "X-Amz-Target": {"AmazonSQS." + action}}
	if c.user != "" {
		c.sign(header, body)
	}
	reply, err := c.client.Do(ctx, agentapi.Request{Method: http.MethodPost, Path: "/", Header: header, Body: body, Wait: wait})
	return reply.Body, err
}

// sign adds Signature Version 4 to a POST to the root. The SDK's signer would add megabytes to the program.
func (c sqsConn) sign(header http.Header, body []byte) {
	const algorithm, signed = "AWS4-HMAC-SHA256", "host;x-amz-date;x-amz-target"
	date := time.Now().UTC().Format("20060102T150405Z")
	scope := date[:8] + "/us-east-1/sqs/aws4_request"
	canonical := fmt.Appendf(nil, "POST\n/\n\nhost:%s\nx-amz-date:%s\nx-amz-target:%s\n\n%s\n%x",
		c.host, date, header.Get("X-Amz-Target"), signed, sha256.Sum256(body))
	sum := []byte("AWS4" + c.secret)
	for _, text := range append(strings.Split(scope, "/"), fmt.Sprintf("%s\n%s\n%s\n%x", algorithm, date, scope, sha256.Sum256(canonical))) {
		mac := hmac.New(sha256.New, sum)
		_, _ = mac.Write([]byte(text))
		sum = mac.Sum(nil)
	}
	header.Set("X-Amz-Date", date)
	header.Set("Authorization", fmt.Sprintf("%s Credential=%s/%s, SignedHeaders=%s, Signature=%x", algorithm, c.user, scope, signed, sum))
}

func (c sqsConn) queueURL() string { return url.PathEscape(c.name) }

func (c sqsConn) Put(ctx context.Context, body []byte) error {
	if !utf8.Valid(body) { // JSON would change it.
		return errors.New("SQS cannot carry a body that is not UTF-8")
	}
	_, err := c.call(ctx, "SendMessage", sqsRequest{QueueURL: c.queueURL(), MessageBody: string(body)}, 0)
	return err
}

// Take rounds the wait up to whole seconds, and SQS allows 20 at most.
func (c sqsConn) Take(ctx context.Context, wait time.Duration) (*Message, error) {
	seconds := int((min(wait, 20*time.Second) + time.Second - 1) / time.Second)
	reply, err := c.call(ctx, "ReceiveMessage", sqsRequest{QueueURL: c.queueURL(), WaitTimeSeconds: &seconds}, wait)
	if err != nil {
		return nil, err
	}
	var result struct {
		Messages []struct {
			Body, ReceiptHandle string
			// The only attribute that comes unasked says that the body is base64.
			MessageAttributes json.RawMessage
		}
	}
	if err := json.Unmarshal(reply, &result); err != nil || len(result.Messages) == 0 {
		return nil, err
	}
	m := result.Messages[0]
	body := []byte(m.Body)
	if m.MessageAttributes != nil {
		if body, err = base64.StdEncoding.DecodeString(m.Body); err != nil {
			return nil, err
		}
	}
	return &Message{body, func(ctx context.Context) error {
		_, err := c.call(ctx, "DeleteMessage", sqsRequest{QueueURL: c.queueURL(), ReceiptHandle: m.ReceiptHandle}, 0)
		return err
	}}, nil
}
