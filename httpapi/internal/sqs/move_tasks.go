package sqs

import (
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
)

// This file has the actions on move tasks. A task is a record in its source
// queue's metadata, which mover.go carries out.

// The states of a task.
const (
	running    = "RUNNING"
	completed  = "COMPLETED"
	cancelling = "CANCELLING"
	cancelled  = "CANCELLED"
	failed     = "FAILED"
)

const (
	// maxMoveTasks is how many tasks a queue remembers.
	maxMoveTasks = 10
	// maxMovesBytes bounds their records when one starts, which leaves room for its failure.
	maxMovesBytes = mailbox.MaxMetadataBytes - maxClientMetadata - 2<<10
)

// moveTask is stored, so the names of its members must not change. Times are in Unix milliseconds.
type moveTask struct {
	ID     string `json:"id"`
	Status string `json:"status"`
	// User began the task, which has only that user's rights.
	User string `json:"user,omitempty"`
	// DestinationARN is empty if each message goes to its origin, and PerSecond is 0 for full speed.
	DestinationARN string `json:"destination_arn,omitempty"`
	PerSecond      int64  `json:"per_second,omitempty"`
	Started        int64  `json:"started"`
	ToMove         int64  `json:"to_move"`
	Moved          int64  `json:"moved"`
	Failure        string `json:"failure,omitempty"`
	// Runner names the run of an agent that last worked on the task, and Updated says when.
	Runner  string `json:"runner,omitempty"`
	Updated int64  `json:"updated,omitempty"`
}

// activeTask returns the task that has not ended, or nil.
func (m *metadata) activeTask() *moveTask {
	if len(m.Moves) > 0 && (m.Moves[0].Status == running || m.Moves[0].Status == cancelling) {
		return &m.Moves[0]
	}
	return nil
}

func (t *moveTask) handle(source string) string {
	return base64.StdEncoding.EncodeToString([]byte(t.ID + " " + source))
}

// queueOfARN returns the queue that one of a task's parameters names.
func (c *call) queueOfARN(parameter, arn string) (queue, error) {
	if arn == "" {
		return queue{}, errMissing(parameter)
	}
	name, ok := nameInARN(arn)
	if !ok {
		return queue{}, invalidParameter.with("%s must be the ARN of a queue, not %.300q", parameter, arn)
	}
	return c.taskQueue(parameter, name)
}

func (c *call) taskQueue(parameter, name string) (queue, error) {
	q, err := c.find(name)
	if err != nil && kindOf(err) == queueDoesNotExist {
		return q, resourceNotFound.with("%s: %v", parameter, err)
	}
	if err == nil && q.meta.activeTask() != nil {
		c.server.movers.watch(q.name) // in case the agent that runs the task has gone
	}
	return q, err
}

func (c *call) checkMove(source *queue) error {
	if err := c.Session.Check(access.Take, source.name); err != nil {
		return err
	}
	if arn := c.in.DestinationARN; arn != "" {
		switch to, err := c.queueOfARN("DestinationArn", arn); {
		case err != nil:
			return err
		case to.name == source.name || to.fifo() != source.fifo():
			return invalidParameter.with("the destination must be another queue, and FIFO only if the source is")
		}
		name, _ := nameInARN(arn)
		if err := c.Session.Check(access.Put, name); err != nil {
			return err
		}
	}
	if !slices.ContainsFunc(c.Session.List(false), c.sendsDeadLettersTo(source.name)) {
		return invalidParameter.with("the source must be a dead-letter queue, and no queue sends its dead letters to %q", source.name)
	}
	return nil
}

func startMoveTask(c *call) error {
	source, err := c.queueOfARN("SourceArn", c.in.SourceARN)
	if err != nil {
		return err
	}
	perSecond, err := bounds{1, 500}.read("MaxNumberOfMessagesPerSecond", c.in.MaxNumberOfMessagesPerSecond, 0)
	if err != nil {
		return err
	}
	if err := c.checkMove(&source); err != nil {
		return err
	}
	stats, err := c.Session.Stats(source.name)
	if err != nil {
		return err
	}
	task := moveTask{
		ID: uuid.NewString(), Status: running, User: c.Session.User(), DestinationARN: c.in.DestinationARN,
		PerSecond: perSecond, Started: time.Now().UnixMilli(), ToMove: int64(stats.Ready),
	}
	task.touch()
	// Even a failure may have stored the task.
	defer c.server.movers.watch(source.name)
	err = c.configure(source.name, func(q *queue) error {
		if q.meta.activeTask() != nil {
			return invalidParameter.with("a move task is running for %q already", q.name)
		}
		q.meta.Moves = append([]moveTask{task}, q.meta.Moves[:min(len(q.meta.Moves), maxMoveTasks-1)]...)
		for len(compactJSON(q.meta.Moves)) > maxMovesBytes { // Only very long names and failures come to that.
			q.meta.Moves = q.meta.Moves[:len(q.meta.Moves)-1]
		}
		return nil
	})
	c.out.text("TaskHandle", task.handle(source.name))
	return err
}

func listMoveTasks(c *call) error {
	source, err := c.queueOfARN("SourceArn", c.in.SourceARN)
	if err != nil {
		return err
	}
	limit, err := bounds{1, maxMoveTasks}.read("MaxResults", c.in.MaxResults, 1)
	if err != nil {
		return err
	}
	c.out.objects("Results", "ListMessageMoveTasksResultEntry", min(int(limit), len(source.meta.Moves)), func(i int) {
		task := &source.meta.Moves[i]
		if task.Status == running {
			c.out.text("TaskHandle", task.handle(source.name))
		}
		c.out.text("Status", task.Status)
		c.out.text("SourceArn", c.in.SourceARN)
		c.out.optional("DestinationArn", task.DestinationARN)
		if task.PerSecond != 0 {
			c.out.number("MaxNumberOfMessagesPerSecond", task.PerSecond)
		}
		c.out.number("ApproximateNumberOfMessagesMoved", task.Moved)
		c.out.number("ApproximateNumberOfMessagesToMove", task.ToMove)
		c.out.optional("FailureReason", task.Failure)
		c.out.number("StartedTimestamp", task.Started)
	})
	return nil
}

func cancelMoveTask(c *call) error {
	if c.in.TaskHandle == "" {
		return errMissing("TaskHandle")
	}
	errNoTask := resourceNotFound.with("no running task has the handle %.200q", c.in.TaskHandle)
	decoded, err := base64.StdEncoding.DecodeString(c.in.TaskHandle)
	id, name, found := strings.Cut(string(decoded), " ")
	if err != nil || !found {
		return errNoTask
	}
	source, err := c.taskQueue("TaskHandle", name)
	if err != nil {
		return err
	}
	var moved int64
	err = c.configure(source.name, func(q *queue) error {
		task := q.meta.activeTask()
		if task == nil || task.ID != id || task.Status != running {
			return errNoTask
		}
		task.Status, moved = cancelling, task.Moved
		return nil
	})
	c.server.movers.watch(source.name)
	c.out.number("ApproximateNumberOfMessagesMoved", moved)
	return err
}
