package sqs

import (
	"encoding/json"
	"slices"
)

// This file has the two policies on dead letters.

var receiveCountBounds = bounds{1, 1000}

// redriveRule is the JSON of a RedrivePolicy. A json.Number takes a number or a string of one.
type redriveRule struct {
	TargetARN       string      `json:"deadLetterTargetArn"`
	MaxReceiveCount json.Number `json:"maxReceiveCount"`
}

// parseRedrivePolicy returns the policy, the name of its target, and its count.
func parseRedrivePolicy(value string) (rule redriveRule, target string, count int64, err error) {
	if json.Unmarshal([]byte(value), &rule) != nil {
		return rule, "", 0, invalidParameter.with("%s must be a JSON object with deadLetterTargetArn and maxReceiveCount, not %.300q", redrivePolicy, value)
	}
	target, ok := nameInARN(rule.TargetARN)
	if !ok {
		return rule, "", 0, invalidParameter.with("%s: deadLetterTargetArn must be the ARN of a queue, not %.300q", redrivePolicy, rule.TargetARN)
	}
	if count, err = receiveCountBounds.parse(rule.MaxReceiveCount.String()); err != nil {
		return rule, "", 0, invalidParameter.with("%s: maxReceiveCount must be %v, not %.64q", redrivePolicy, err, rule.MaxReceiveCount)
	}
	return rule, target, count, nil
}

func getRedrivePolicy(c *call, q *queue) string {
	target, arn := q.settings.DeadLetter, q.meta.DeadLetterARN
	if target == "" {
		return ""
	}
	if name, _ := nameInARN(arn); name != target { // Another protocol has set it.
		arn = c.arn(target)
	}
	return compactJSON(redriveRule{arn, json.Number(decimal(receiveCountBounds.nearest(int64(q.settings.MaxDeliveries))))})
}

func setRedrivePolicy(q *queue, value string) error {
	if value == "" {
		q.settings.DeadLetter, q.settings.MaxDeliveries, q.meta.DeadLetterARN = "", 0, ""
		return nil
	}
	rule, target, count, err := parseRedrivePolicy(value)
	q.settings.DeadLetter, q.settings.MaxDeliveries, q.meta.DeadLetterARN = target, int(count), rule.TargetARN
	return err
}

// checkRedriveTarget checks the target of the request's RedrivePolicy, if it has one.
func (c *call) checkRedriveTarget(source string) error {
	value := c.in.Attributes[redrivePolicy]
	if value == "" {
		return nil
	}
	_, name, _, err := parseRedrivePolicy(value)
	if err != nil {
		return err
	}
	target, err := c.find(name)
	switch {
	case err != nil && kindOf(err) == queueDoesNotExist:
		return invalidParameter.with("%s: the dead-letter queue does not exist: %v", redrivePolicy, err)
	case err != nil:
		return err
	case target.fifo() != isFIFO(source):
		return invalidParameter.with("%s: a queue and its dead-letter queue must both be FIFO, or both be standard", redrivePolicy)
	case !target.allowsRedriveFrom(source):
		return invalidParameter.with("%s: the %s of %q does not allow %q", redrivePolicy, redriveAllowPolicy, name, source)
	}
	return nil
}

// allowRule is the JSON of a RedriveAllowPolicy.
type allowRule struct {
	Permission string   `json:"redrivePermission"`
	Sources    []string `json:"sourceQueueArns"`
}

const maxAllowedSources = 10

func normalizeAllowPolicy(value string) (string, error) {
	if value == "" {
		return "", nil
	}
	var rule allowRule
	compact, err := normalizeObject(value)
	if err != nil || json.Unmarshal([]byte(compact), &rule) != nil {
		return "", invalidParameter.with("%s must be a JSON object with redrivePermission, not %.300q", redriveAllowPolicy, value)
	}
	if _, err := oneOf("allowAll", "denyAll", "byQueue")(rule.Permission); err != nil {
		return "", invalidParameter.with("%s: redrivePermission must be %v, not %.64q", redriveAllowPolicy, err, rule.Permission)
	}
	if n := len(rule.Sources); (rule.Permission == "byQueue") != (n > 0) || n > maxAllowedSources {
		return "", invalidParameter.with("%s: byQueue needs 1 to %d sourceQueueArns, and the other permissions take none", redriveAllowPolicy, maxAllowedSources)
	}
	for _, arn := range rule.Sources {
		if _, ok := nameInARN(arn); !ok {
			return "", invalidParameter.with("%s: %.300q is not the ARN of a queue", redriveAllowPolicy, arn)
		}
	}
	return compact, nil
}

func (q *queue) allowsRedriveFrom(source string) bool {
	var rule allowRule
	if json.Unmarshal([]byte(q.meta.Attributes[redriveAllowPolicy]), &rule) != nil { // It has no policy.
		return true
	}
	return rule.Permission == "allowAll" || slices.ContainsFunc(rule.Sources, func(arn string) bool {
		name, _ := nameInARN(arn)
		return name == source
	})
}

// sendsDeadLettersTo returns a test of whether a queue has this target.
func (c *call) sendsDeadLettersTo(target string) func(name string) bool {
	return func(name string) bool {
		settings, err := c.Session.Settings(name)
		return err == nil && settings.DeadLetter == target
	}
}

func listDeadLetterSources(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	return c.writePage("queueUrls", c.sendsDeadLettersTo(q.name))
}
