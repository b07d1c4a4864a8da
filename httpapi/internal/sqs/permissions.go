package sqs

import (
	"encoding/json"
	"slices"
	"time"
)

// This file edits the statements of a queue's Policy, which Lyra stores and does not enforce.

// maxPermittedActions bounds the actions of one AddPermission.
const maxPermittedActions = 7

// oneOrMany is a list that a policy writes without brackets if it has one item.
type oneOrMany []string

func (list oneOrMany) MarshalJSON() ([]byte, error) {
	if len(list) == 1 {
		return json.Marshal(list[0])
	}
	return json.Marshal([]string(list))
}

// statement is what AddPermission adds.
type statement struct {
	Sid       string
	Effect    string
	Principal struct{ AWS oneOrMany }
	Action    oneOrMany
	Resource  string
}

func (c *call) newStatement(name string) (statement, error) {
	s := statement{Sid: c.in.Label, Effect: "Allow", Resource: c.arn(name)}
	switch {
	case s.Sid == "":
		return s, errMissing("Label")
	case !isIdentifier(s.Sid):
		return s, invalidParameter.with("Label must be %s, not %.100q", identifierRule, s.Sid)
	case len(c.in.AccountIDs) == 0:
		return s, errMissing("AWSAccountIds")
	case len(c.in.Actions) == 0:
		return s, errMissing("Actions")
	case len(c.in.Actions) > maxPermittedActions:
		return s, overLimit.with("a permission has at most %d actions, not %d", maxPermittedActions, len(c.in.Actions))
	}
	for _, id := range c.in.AccountIDs {
		if !isAccount(id) {
			return s, invalidParameter.with("an account's ID is twelve digits, unlike %.64q", id)
		}
		s.Principal.AWS = append(s.Principal.AWS, "arn:aws:iam::"+id+":root")
	}
	for _, action := range c.in.Actions {
		if !consistsOf(action, 80, "*") {
			return s, invalidParameter.with("%.100q is not the name of an action", action)
		}
		s.Action = append(s.Action, "SQS:"+action)
	}
	return s, nil
}

func addPermission(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	added, err := c.newStatement(q.name)
	if err != nil {
		return err
	}
	err = c.editStatements(q.name, func(all []json.RawMessage) ([]json.RawMessage, error) {
		if slices.ContainsFunc(all, c.hasLabel) {
			return nil, invalidParameter.with("the queue has a permission with the label %q already", added.Sid)
		}
		return append(all, json.RawMessage(compactJSON(added))), nil
	})
	if err == nil {
		c.warnStoredOnly(q.name, policy)
	}
	return err
}

func removePermission(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	if c.in.Label == "" {
		return errMissing("Label")
	}
	return c.editStatements(q.name, func(all []json.RawMessage) ([]json.RawMessage, error) {
		if !slices.ContainsFunc(all, c.hasLabel) {
			return nil, invalidParameter.with("the queue has no permission with the label %.100q", c.in.Label)
		}
		return slices.DeleteFunc(all, c.hasLabel), nil
	})
}

// hasLabel reports whether a statement has the request's label.
func (c *call) hasLabel(raw json.RawMessage) bool {
	var s struct{ Sid string }
	return json.Unmarshal(raw, &s) == nil && s.Sid == c.in.Label
}

// editStatements replaces the statements of a queue's policy, and keeps its other
// members. The policy goes with its last statement.
func (c *call) editStatements(name string, edit func([]json.RawMessage) ([]json.RawMessage, error)) error {
	return c.configure(name, func(q *queue) (err error) {
		var document map[string]json.RawMessage
		if json.Unmarshal([]byte(q.meta.Attributes[policy]), &document) != nil { // It has none.
			document = map[string]json.RawMessage{
				"Version": json.RawMessage(`"2008-10-17"`),
				"Id":      json.RawMessage(compactJSON(c.arn(name) + "/SQSDefaultPolicy")),
			}
		}
		var statements []json.RawMessage
		if raw := document["Statement"]; raw != nil && json.Unmarshal(raw, &statements) != nil {
			statements = []json.RawMessage{raw} // A lone statement needs no list.
		}
		if statements, err = edit(statements); err != nil {
			return err
		}
		document["Statement"] = json.RawMessage(compactJSON(statements))
		if q.meta.Attributes[policy] = compactJSON(document); len(statements) == 0 {
			delete(q.meta.Attributes, policy)
		}
		q.meta.Modified = time.Now().Unix()
		return nil
	})
}
