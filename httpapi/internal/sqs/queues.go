package sqs

import (
	"encoding/base64"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

// defaultSettings are those of a queue that SQS makes.
func defaultSettings() mailbox.Settings {
	return mailbox.Settings{Lease: new(30 * time.Second), Retention: 4 * 24 * time.Hour, MaxBodyBytes: new(int64(maxMessageBytes))}
}

func createQueue(c *call) error {
	name := c.in.QueueName
	if err := checkNewName(name, c.in.Attributes); err != nil {
		return err
	}
	if err := checkTags(c.in.Tags); err != nil {
		return err
	}
	now := time.Now().Unix()
	wanted := queue{name, defaultSettings(), &metadata{Created: now, Modified: now, Attributes: map[string]string{}, Tags: c.in.Tags}}
	if err := wanted.setAttributes(c.in.Attributes); err != nil {
		return err
	}
	if err := wanted.meta.checkSize(); err != nil {
		return err
	}
	if err := c.checkRedriveTarget(name); err != nil {
		return err
	}
	wanted.settings.Metadata = compactJSON(wanted.meta)
	created, err := c.Session.Declare(c.Context(), name, wanted.settings)
	if err != nil {
		return err
	}
	if created {
		c.warnOfUnenforced(name)
	} else if err := c.checkSame(&wanted); err != nil {
		return err
	}
	c.out.text("QueueUrl", c.queueURL(name))
	return nil
}

func checkNewName(name string, attributes map[string]string) error {
	switch wantsFIFO := strings.EqualFold(attributes[fifoQueue], "true"); {
	case name == "":
		return errMissing("QueueName")
	case !isQueueName(name):
		return invalidParameter.with("a queue's name is %s, of which a FIFO queue's last five are %s; %.100q is not", identifierRule, fifoSuffix, name)
	case wantsFIFO && !isFIFO(name):
		return invalidParameter.with("the name of a FIFO queue must end in %s", fifoSuffix)
	case !wantsFIFO && isFIFO(name):
		return invalidParameter.with("a name that ends in %s needs the attribute %s=true", fifoSuffix, fifoQueue)
	}
	return nil
}

// checkSame fails if the queue that exists differs in an attribute that the request names.
func (c *call) checkSame(wanted *queue) error {
	existing, err := c.find(wanted.name)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(c.in.Attributes)) {
		get := queueAttributes[name].get
		if has := get(c, &existing); has != get(c, wanted) {
			return queueNameExists.with("the queue %q exists with a different value for %s: %.300q", wanted.name, name, has)
		}
	}
	return nil
}

func getQueueURL(c *call) error {
	if c.in.QueueName == "" {
		return errMissing("QueueName")
	}
	q, err := c.findAnywhere(c.in.QueueName)
	if err != nil {
		return err
	}
	c.out.text("QueueUrl", c.queueURL(q.name))
	return nil
}

func listQueues(c *call) error {
	return c.writePage("QueueUrls", func(name string) bool { return strings.HasPrefix(name, c.in.QueueNamePrefix) })
}

const (
	maxListed = 1000
	// tokenPrefix and the last name of a page are the next page's token, in base64.
	tokenPrefix = "after:"
)

// writePage writes one page of the URLs of the queues that are wanted.
func (c *call) writePage(member string, wanted func(name string) bool) error {
	limit, err := bounds{1, maxListed}.read("MaxResults", c.in.MaxResults, maxListed)
	if err != nil {
		return err
	}
	token, err := base64.StdEncoding.DecodeString(c.in.NextToken)
	after, isToken := strings.CutPrefix(string(token), tokenPrefix)
	if c.in.NextToken != "" && (err != nil || !isToken) {
		return invalidParameter.with("NextToken is not one that a list has given")
	}
	var urls []string
	var next string
	for _, name := range c.Session.List(false) {
		if name <= after || !isQueueName(name) || !wanted(name) {
			continue
		}
		if len(urls) == int(limit) {
			next = base64.StdEncoding.EncodeToString([]byte(tokenPrefix + after))
			break
		}
		urls, after = append(urls, c.queueURL(name)), name
	}
	if c.out.texts(member, "QueueUrl", urls); c.in.MaxResults != nil {
		c.out.optional("NextToken", next)
	}
	return nil
}

func deleteQueue(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	return c.Session.Abandon(c.Context(), q.name, actors.KeepReferrers)
}

func purgeQueue(c *call) error {
	q, err := c.queue()
	if err == nil {
		_, err = c.Session.Purge(c.Context(), q.name)
	}
	return err
}
