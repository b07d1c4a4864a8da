package faults

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// This file is the flows and the clients of SQS's FIFO queues.

// addFIFO starts three FIFO queues: one that nobody takes from, one whose only consumer receives
// several messages of a group at a time, and one where two consumers compete for each group.
func (w *workload) addFIFO(prefix string, home *agenttest.Agent, through []*agenttest.Agent) {
	if home != nil { // SQS does not say when an ID is only that of an outbox.
		through = []*agenttest.Agent{home}
	}
	add := func(kind string, producers int) *flow {
		f := w.declareNamed(prefix+kind+w.suffix+".fifo", home, through, "")
		f.expectRepeats(through)
		for range producers {
			a, other := w.next(through), w.next(through)
			w.addProducer(f, a, fmt.Sprint("fifo", len(w.clients)), func(ctx context.Context, c *faultClient) { c.produceFIFO(ctx, other) })
		}
		return f
	}
	add("log", 2)
	w.addConsumer(add("batches", 1), w.next(through), "fifo", func(ctx context.Context, c *faultClient) { c.consumeFIFO(ctx) })
	w.addConsumers(add("shared", 1), through, sqsClient(), sqsClient())
}

// callSQS makes a request in SQS's JSON form.
func callSQS[Result any](ctx context.Context, api *agentapi.Client, action string, request sqsRequest) (result Result, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return result, err
	}
	reply, err := api.Do(ctx, agentapi.Request{
		Method: http.MethodPost, Path: "/", Header: http.Header{"X-Amz-Target": {"AmazonSQS." + action}}, Body: body, Wait: agenttest.Patience,
	})
	if err == nil && len(reply.Body) > 0 {
		err = json.Unmarshal(reply.Body, &result)
	}
	return result, err
}

type sqsRequest struct {
	QueueURL            string      `json:"QueueUrl"`
	Entries             []fifoEntry `json:",omitempty"`
	MaxNumberOfMessages int         `json:",omitempty"`
	WaitTimeSeconds     int         `json:",omitempty"`
	AttemptID           string      `json:"ReceiveRequestAttemptId,omitempty"`
	ReceiptHandle       string      `json:",omitempty"`
}

type fifoEntry struct {
	ID              string `json:"Id"`
	Body            string `json:"MessageBody"`
	GroupID         string `json:"MessageGroupId"`
	DeduplicationID string `json:"MessageDeduplicationId"`
}

// produceFIFO sends batches of one group, each until it is confirmed, and repeats them through another agent.
func (c *faultClient) produceFIFO(ctx context.Context, other *agenttest.Agent) {
	second := agentapi.New(faultTarget(other).Endpoint)
	defer second.Close()
	var batch []fifoEntry
	c.runAPI(ctx, func(ctx context.Context, api *agentapi.Client) error {
		isNew := batch == nil
		for group := fmt.Sprintf("%x", c.name); len(batch) < 2; {
			body, id := c.nextBody(), strconv.Itoa(c.puts)
			batch = append(batch, fifoEntry{ID: id, Body: body, GroupID: group, DeduplicationID: group + "-" + id})
			c.flow.beginPut(body, c.lane(), group)
		}
		err := c.sendFIFO(ctx, api, batch)
		if err != nil && isNew { // A batch fails entry by entry, so the second may be stored before the first.
			c.flow.leaveGroup(batch[1].Body)
		}
		brief, cancel := context.WithTimeout(ctx, time.Second) // the other agent may be down, or paused
		defer cancel()
		if _ = c.sendFIFO(brief, second, batch); err == nil {
			batch = nil
		}
		return err
	})
}

// sendFIFO records the entries that are confirmed. A failure says nothing of an entry's other tries.
func (c *faultClient) sendFIFO(ctx context.Context, api *agentapi.Client, batch []fifoEntry) error {
	type sent struct{ ID, MessageID string }
	result, err := callSQS[struct {
		Successful []sent
		Failed     []struct{ Code, Message string }
	}](ctx, api, "SendMessageBatch", sqsRequest{QueueURL: c.flow.entry, Entries: batch})
	for _, e := range batch {
		if i := slices.IndexFunc(result.Successful, func(s sent) bool { return s.ID == e.ID }); i >= 0 {
			c.flow.endPut(e.Body, confirmed, result.Successful[i].MessageID)
		} else {
			err = cmp.Or(err, fmt.Errorf("entries failed: %v", result.Failed))
		}
	}
	return err
}

// consumeFIFO receives batches, and deletes their messages in order up to the first failure, as a
// worker must. A receive that fails is repeated with the same attempt ID.
func (c *faultClient) consumeFIFO(ctx context.Context) {
	attempt, asked := 0, time.Now()
	c.runAPI(ctx, func(ctx context.Context, api *agentapi.Client) error {
		result, err := callSQS[struct {
			Messages []struct{ Body, ReceiptHandle string }
		}](ctx, api, "ReceiveMessage", sqsRequest{QueueURL: c.flow.entry, MaxNumberOfMessages: 10, WaitTimeSeconds: 1, AttemptID: strconv.Itoa(attempt)})
		if err != nil {
			return err
		}
		defer func() { attempt, asked = attempt+1, time.Now() }()
		for _, m := range result.Messages {
			c.flow.delivered(m.Body, asked)
			c.flow.beginAck(m.Body)
			if _, err := callSQS[struct{}](ctx, api, "DeleteMessage", sqsRequest{QueueURL: c.flow.entry, ReceiptHandle: m.ReceiptHandle}); err != nil {
				return asLeaseEnded(err)
			}
			c.flow.confirmAck(m.Body)
		}
		if len(result.Messages) == 0 {
			return errIdle
		}
		return nil
	})
}
