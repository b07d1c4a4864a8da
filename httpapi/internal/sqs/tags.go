package sqs

import (
	"maps"
	"strings"
	"unicode/utf8"
)

const maxTagKey, maxTagValue = 128, 256

func checkTags(tags map[string]string) error {
	for key, value := range tags {
		switch {
		case key == "" || utf8.RuneCountInString(key) > maxTagKey || strings.HasPrefix(key, "aws:"):
			return invalidParameter.with("a tag's key has 1 to %d characters and does not begin with aws:, unlike %.140q", maxTagKey, key)
		case utf8.RuneCountInString(value) > maxTagValue:
			return invalidParameter.with("the value of the tag %q is over %d characters", key, maxTagValue)
		case !isText(key) || !isText(value):
			return invalidParameter.with("the tag %q holds a character that SQS cannot carry", key)
		}
	}
	return nil
}

func tagQueue(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	if len(c.in.Tags) == 0 {
		return errMissing("Tags")
	}
	if err := checkTags(c.in.Tags); err != nil {
		return err
	}
	return c.configure(q.name, func(q *queue) error {
		maps.Copy(q.meta.Tags, c.in.Tags)
		return nil
	})
}

func untagQueue(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	if len(c.in.TagKeys) == 0 {
		return errMissing("TagKeys")
	}
	return c.configure(q.name, func(q *queue) error {
		for _, key := range c.in.TagKeys {
			delete(q.meta.Tags, key)
		}
		return nil
	})
}

func listQueueTags(c *call) error {
	q, err := c.queue()
	if err == nil {
		c.out.pairs("Tags", "Tag", "Key", q.meta.Tags)
	}
	return err
}
