package main_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"
	"github.com/aws/smithy-go"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// sdk is the Go SDK's client of one agent. It is given everything, so it reads no setting of the host's.
type sdk struct {
	*sqs.Client
	t   *testing.T
	ctx context.Context
}

func newSDK(t *testing.T, a *agenttest.Agent, user, secret string) sdk {
	keys := aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
		return aws.Credentials{AccessKeyID: user, SecretAccessKey: secret}, nil
	})
	return sdk{sqs.New(sqs.Options{BaseEndpoint: new(a.URL()), Region: "eu-west-1", Credentials: keys}), t, t.Context()}
}

// sdkCall runs an action that must succeed.
func sdkCall[In, Out any](s sdk, action func(context.Context, *In, ...func(*sqs.Options)) (*Out, error), in In) *Out {
	s.t.Helper()
	out, err := action(s.ctx, &in)
	noError(s.t, err)
	return out
}

func sdkARN(name string) *string { return new("arn:aws:sqs:eu-west-1:123456789012:" + name) }

func sdkRedrivePolicy(target string, count int) string {
	return fmt.Sprintf(`{"deadLetterTargetArn":%q,"maxReceiveCount":%d}`, *sdkARN(target), count)
}

func (s sdk) create(name string, attributes map[string]string) *string {
	s.t.Helper()
	return sdkCall(s, s.CreateQueue, sqs.CreateQueueInput{QueueName: &name, Attributes: attributes}).QueueUrl
}

// receive waits for messages, with all their attributes.
func (s sdk) receive(url *string, attempt *string) []types.Message {
	s.t.Helper()
	messages := sdkCall(s, s.ReceiveMessage, sqs.ReceiveMessageInput{
		QueueUrl: url, MaxNumberOfMessages: 10, WaitTimeSeconds: 20, VisibilityTimeout: 600, ReceiveRequestAttemptId: attempt,
		MessageAttributeNames: []string{"All"}, MessageSystemAttributeNames: []types.MessageSystemAttributeName{"All"},
	}).Messages
	if len(messages) == 0 {
		s.t.Fatalf("%s gave no message", *url)
	}
	return messages
}

// fill sends the numbers from 0 to n-1. n is a multiple of ten.
func (s sdk) fill(url *string, n int) (bodies []string) {
	s.t.Helper()
	for len(bodies) < n {
		var entries []types.SendMessageBatchRequestEntry
		for range 10 {
			body := fmt.Sprintf("%03d", len(bodies))
			entries, bodies = append(entries, types.SendMessageBatchRequestEntry{Id: &body, MessageBody: &body}), append(bodies, body)
		}
		if out := sdkCall(s, s.SendMessageBatch, sqs.SendMessageBatchInput{QueueUrl: url, Entries: entries}); len(out.Successful) != 10 {
			s.t.Fatalf("the batch failed: %+v", out.Failed)
		}
	}
	return bodies
}

// latestTask returns that of the queue "dead".
func (s sdk) latestTask() types.ListMessageMoveTasksResultEntry {
	s.t.Helper()
	return sdkCall(s, s.ListMessageMoveTasks, sqs.ListMessageMoveTasksInput{SourceArn: sdkARN("dead")}).Results[0]
}

// awaitTaskEnd returns the latest task, once it no longer runs.
func (s sdk) awaitTaskEnd() types.ListMessageMoveTasksResultEntry {
	s.t.Helper()
	agenttest.Eventually(s.t, "the task has ended", func() bool { return *s.latestTask().Status != "RUNNING" })
	return s.latestTask()
}

func (s sdk) ready(name string) int {
	s.t.Helper()
	const count = "ApproximateNumberOfMessages"
	out := sdkCall(s, s.GetQueueAttributes, sqs.GetQueueAttributesInput{QueueUrl: &name, AttributeNames: []types.QueueAttributeName{count}})
	n, err := strconv.Atoi(out.Attributes[count])
	noError(s.t, err)
	return n
}

// startSlowMove fills the queue "dead", and returns once a task has begun to move its messages to "jobs".
func (s sdk) startSlowMove(perSecond int32) (bodies []string) {
	s.t.Helper()
	dead := s.create("dead", nil)
	s.create("jobs", map[string]string{"RedrivePolicy": sdkRedrivePolicy("dead", 1)})
	bodies = s.fill(dead, 30)
	sdkCall(s, s.StartMessageMoveTask, sqs.StartMessageMoveTaskInput{
		SourceArn: sdkARN("dead"), DestinationArn: sdkARN("jobs"), MaxNumberOfMessagesPerSecond: &perSecond,
	})
	agenttest.Eventually(s.t, "the task has begun", func() bool { return s.latestTask().ApproximateNumberOfMessagesMoved > 0 })
	return bodies
}

func wantSQSCode(t *testing.T, err error, code string) {
	t.Helper()
	if e, ok := errors.AsType[smithy.APIError](err); !ok || e.ErrorCode() != code {
		t.Errorf("got %v, want %s", err, code)
	}
}

func TestSQSWithTheGoSDK(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t, "-config", tempFile(t, "lyra.toml", `
		users.ann = {password = "not for signing", sqs_secret = "secret", put = ["*"], take = ["*"]}
		users.worker = {password = "plain", consume = ["jobs"]}`))
	ann, worker := newSDK(t, a, "ann", "secret"), newSDK(t, a, "worker", "plain")
	url := ann.create("jobs", nil)
	ann.create("private", nil)

	body := strings.Repeat("<✓>\r\n\"", 100_000) // The SDK checks its MD5, in both directions.
	sent := sdkCall(ann, ann.SendMessage, sqs.SendMessageInput{QueueUrl: url, MessageBody: &body, MessageAttributes: map[string]types.MessageAttributeValue{
		"b": {DataType: new("Binary.gzip"), BinaryValue: []byte{0, 255}},
	}})
	m := worker.receive(url, nil)[0]
	if b := m.MessageAttributes["b"]; *m.Body != body || *m.MessageId != *sent.MessageId || *b.DataType != "Binary.gzip" ||
		string(b.BinaryValue) != "\x00\xff" || *m.MD5OfMessageAttributes != *sent.MD5OfMessageAttributes || m.Attributes["SenderId"] != "ann" {
		t.Errorf("received %d bytes with %v and %+v", len(*m.Body), m.Attributes, b)
	}
	sdkCall(worker, worker.DeleteMessage, sqs.DeleteMessageInput{QueueUrl: url, ReceiptHandle: m.ReceiptHandle})
	_, err := worker.ChangeMessageVisibility(t.Context(), &sqs.ChangeMessageVisibilityInput{QueueUrl: url, ReceiptHandle: m.ReceiptHandle, VisibilityTimeout: 1})
	wantSQSCode(t, err, "InvalidParameterValue")

	if listed := sdkCall(worker, worker.ListQueues, sqs.ListQueuesInput{}).QueueUrls; !slices.Equal(listed, []string{*url}) {
		t.Errorf("the worker sees %q", listed)
	}
	_, err = worker.SendMessage(t.Context(), &sqs.SendMessageInput{QueueUrl: url, MessageBody: new("x")})
	wantSQSCode(t, err, "AccessDenied")
	_, err = worker.PurgeQueue(t.Context(), &sqs.PurgeQueueInput{QueueUrl: url})
	wantSQSCode(t, err, "AccessDenied")
	_, err = ann.GetQueueUrl(t.Context(), &sqs.GetQueueUrlInput{QueueName: new("absent")})
	if _, ok := errors.AsType[*types.QueueDoesNotExist](err); !ok {
		t.Errorf("got %v", err)
	}
	_, err = newSDK(t, a, "ann", "not for signing").ListQueues(t.Context(), &sqs.ListQueuesInput{})
	wantSQSCode(t, err, "SignatureDoesNotMatch")
}

func TestSQSMoveTaskSurvivesARestart(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("the task takes 3 s, which is too long for -short")
	}
	for how, end := range map[string]func(*agenttest.Agent){"crash": (*agenttest.Agent).Kill, "stop": (*agenttest.Agent).Stop} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			a := agenttest.Start(t)
			want := newSDK(t, a, "any", "any").startSlowMove(10)
			end(a)
			a.Start()
			// No SQS request comes first, so the agent must take the task up by itself.
			agenttest.Eventually(t, "all messages have moved", func() bool { return a.Stats("jobs").Ready == len(want) })
			a.ComesToHold("jobs", want...)
			task := newSDK(t, a, "any", "any").awaitTaskEnd()
			if moved := task.ApproximateNumberOfMessagesMoved; *task.Status != "COMPLETED" || how == "stop" && int(moved) != len(want) {
				t.Errorf("the task is %s, and counts %d of %d messages", *task.Status, moved, len(want))
			}
		})
	}
}

func TestSQSMoveTaskHasItsUsersRights(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("this test restarts an agent, which takes too long for -short")
	}
	const stay = `
		users.root = {password = "s", put = ["*"], take = ["*"]}
		users.worker = {password = "s", put = ["*"], consume = ["*"]}
		users.cleaner = {password = "s", take = ["*"]}`
	config := tempFile(t, "lyra.toml", stay+"\n"+`users.ann = {password = "s", put = ["*"], take = ["*"]}`)
	a := agenttest.Start(t, "-config", config)
	total := len(newSDK(t, a, "ann", "s").startSlowMove(1))
	root, worker, cleaner := newSDK(t, a, "root", "s"), newSDK(t, a, "worker", "s"), newSDK(t, a, "cleaner", "s")
	_, err := worker.CancelMessageMoveTask(t.Context(), &sqs.CancelMessageMoveTaskInput{TaskHandle: root.latestTask().TaskHandle})
	wantSQSCode(t, err, "AccessDenied")

	a.Stop()
	noError(t, os.WriteFile(config, []byte(stay), 0o600))
	a.Start()
	task := root.awaitTaskEnd()
	moved := int(task.ApproximateNumberOfMessagesMoved)
	if dead, jobs := root.ready("dead"), root.ready("jobs"); *task.Status != "FAILED" || jobs != moved || dead != total-moved {
		t.Fatalf("without its user the task is %s, and counts %d messages; %d are left, and %d have arrived", *task.Status, moved, dead, jobs)
	}

	again := sqs.StartMessageMoveTaskInput{SourceArn: sdkARN("dead"), DestinationArn: sdkARN("jobs")}
	for _, s := range []sdk{worker, cleaner} {
		_, err = s.StartMessageMoveTask(t.Context(), &again)
		wantSQSCode(t, err, "AccessDenied")
	}
	sdkCall(root, root.StartMessageMoveTask, again)
	if task := root.awaitTaskEnd(); *task.Status != "COMPLETED" || root.ready("jobs") != total {
		t.Errorf("the second task is %s, and %d of %d messages have arrived", *task.Status, root.ready("jobs"), total)
	}
}

func TestSQSOnReplicatedMailboxes(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("this test waits for a failover, which takes too long for -short")
	}
	agents := agenttest.Cluster(t, "a", "b", "c")
	agents[0].Want(200, "PUT", "/replicas", `{"agents":["a","b","c"],"mailboxes":["*"]}`)
	a, b, c := newSDK(t, agents[0], "any", "any"), newSDK(t, agents[1], "any", "any"), newSDK(t, agents[2], "any", "any")

	dead := a.create("dead.fifo", map[string]string{"FifoQueue": "true"})
	url := a.create("jobs.fifo", map[string]string{"FifoQueue": "true", "ContentBasedDeduplication": "true", "RedrivePolicy": sdkRedrivePolicy("dead.fifo", 1)})
	sdkCall(b, b.TagQueue, sqs.TagQueueInput{QueueUrl: url, Tags: map[string]string{"by": "b"}})
	agenttest.Eventually(t, "c has the tag", func() bool {
		return maps.Equal(sdkCall(c, c.ListQueueTags, sqs.ListQueueTagsInput{QueueUrl: url}).Tags, map[string]string{"by": "b"})
	})
	var ids []string
	for i, s := range []sdk{a, b, c} { // The third repeats the first.
		ids = append(ids, *sdkCall(s, s.SendMessage, sqs.SendMessageInput{QueueUrl: url, MessageBody: new(strconv.Itoa(i % 2)), MessageGroupId: new("g")}).MessageId)
	}
	first, again := b.receive(url, new("attempt")), b.receive(url, new("attempt"))
	if ids[2] != ids[0] || len(first) != 2 || len(again) != 2 || *first[0].MessageId != ids[0] || *again[1].ReceiptHandle != *first[1].ReceiptHandle {
		t.Fatalf("sent %q; received %d, and then %d", ids, len(first), len(again))
	}
	sdkCall(c, c.DeleteMessage, sqs.DeleteMessageInput{QueueUrl: url, ReceiptHandle: first[0].ReceiptHandle})
	sdkCall(a, a.ChangeMessageVisibility, sqs.ChangeMessageVisibilityInput{QueueUrl: url, ReceiptHandle: first[1].ReceiptHandle})
	letter := c.receive(dead, nil)[0]
	if *letter.MessageId != ids[1] || letter.Attributes["ApproximateReceiveCount"] != "2" || letter.Attributes["DeadLetterQueueSourceArn"] != *sdkARN("jobs.fifo") {
		t.Errorf("the dead letter is %s, with %v", *letter.MessageId, letter.Attributes)
	}
	agents[1].ComesToHold("jobs.fifo")

	// Another agent finishes the task of one that dies.
	want := a.startSlowMove(10)
	agents[0].Kill()
	agenttest.Eventually(t, "the task is complete", func() bool { return *b.latestTask().Status == "COMPLETED" })
	agenttest.Eventually(t, "all messages have arrived", func() bool { return agents[2].Stats("jobs").Ready >= len(want) })
	if got := agents[2].Bodies("jobs"); !slices.Equal(slices.Sorted(slices.Values(got)), want) {
		t.Errorf("the task moved %q", got)
	}
}

// Only the agent that has the queue knows its attributes.
func TestSQSDeduplicatesWithinItsScopeThroughAnyAgent(t *testing.T) {
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	a, b := newSDK(t, agents[0], "any", "any"), newSDK(t, agents[1], "any", "any")
	for scope, want := range map[string][]string{"queue": {"first"}, "messageGroup": {"first", "other group"}} {
		url := a.create(scope+".fifo", map[string]string{"FifoQueue": "true", "DeduplicationScope": scope})
		agenttest.Converge(agents...)
		send := func(through sdk, group, body string) {
			sdkCall(through, through.SendMessage, sqs.SendMessageInput{
				QueueUrl: url, MessageBody: &body, MessageGroupId: &group, MessageDeduplicationId: new("same"),
			})
		}
		send(b, "g", "first")
		send(a, "g", "repeat")
		send(b, "h", "other group")
		agents[0].ComesToHold(scope+".fifo", want...)
	}
}
