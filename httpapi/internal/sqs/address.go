package sqs

import (
	"cmp"
	"net/url"
	"strings"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
)

// This file has the ways to name a queue: its name, its URL and its ARN.

const (
	account    = "123456789012"
	fifoSuffix = ".fifo"
)

func isFIFO(name string) bool { return strings.HasSuffix(name, fifoSuffix) }

// isQueueName reports whether SQS allows a name.
func isQueueName(name string) bool {
	return len(name) <= 80 && isIdentifier(strings.TrimSuffix(name, fifoSuffix))
}

// cutLast divides text at the last separator. Without one, all of it is after.
func cutLast(text, separator string) (before, after string) {
	i := strings.LastIndex(text, separator)
	if i < 0 {
		return "", text
	}
	return text[:i], text[i+len(separator):]
}

func lastSegment(text, separator string) string {
	_, after := cutLast(text, separator)
	return after
}

func (c *call) queueURL(name string) string {
	base := "http://"
	if c.Request.TLS != nil {
		base = "https://"
	}
	base += cmp.Or(c.Request.Host, "localhost")
	if public := c.server.PublicURL; public != nil {
		base = public.Scheme + "://" + public.Host + strings.TrimSuffix(public.EscapedPath(), "/")
	}
	return base + "/" + account + "/" + url.PathEscape(name)
}

// queueName returns the last segment of QueueUrl, or else of the request's own path.
func (c *call) queueName() (string, error) {
	path := c.in.QueueURL
	if path == "" {
		if path = web.EscapedPath(c.Request.URL); !isQueuePath(path) {
			return "", errMissing("QueueUrl")
		}
	}
	if _, rest, absolute := strings.Cut(path, "://"); absolute {
		_, path, _ = strings.Cut(rest, "/")
	}
	name, err := url.PathUnescape(lastSegment(strings.TrimRight(path, "/"), "/"))
	if err != nil || name == "" {
		return "", invalidAddress.with("%.300q does not end in the name of a queue", c.in.QueueURL)
	}
	return name, nil
}

func (c *call) arn(name string) string { return "arn:aws:sqs:" + c.region + ":" + account + ":" + name }

// nameInARN returns the queue's name in an ARN of any partition, region and account.
func nameInARN(arn string) (name string, ok bool) {
	parts := strings.SplitN(arn, ":", 6)
	if len(parts) < 6 || len(arn) > 512 || parts[0] != "arn" || parts[2] != "sqs" || parts[5] == "" {
		return "", false
	}
	return parts[5], true
}
