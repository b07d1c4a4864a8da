package faults

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// This file is the flow whose dead letters and redrives meet a target that refuses them.

const noLimits = `{"max_messages":null,"max_body_bytes":null}`

// limits is the settings that a limited flow's mailboxes change between. The size refuses only nextBody's large bodies.
var limits = []string{
	noLimits,
	`{"max_messages":1,"max_body_bytes":null}`,
	`{"max_messages":null,"max_body_bytes":1000}`,
}

// addLimited starts a flow of dead letters whose two mailboxes are at times full, and at times refuse
// large bodies. Nobody acks, so it shows every loss and double. The names put the mailboxes on different shards, but for chance.
func (w *workload) addLimited(through []*agenttest.Agent) {
	f := w.addDeadLetters("limited", through)
	f.limited.Store(true)
	w.addProducer(f, w.next(through), "plain", func(ctx context.Context, c *faultClient) { c.producePlain(ctx) })
	w.addProducer(f, w.next(through), "limits", func(ctx context.Context, c *faultClient) { c.changeLimits(ctx) })
}

// producePlain puts each message once and without a key, so that a refusal can be held to its word.
func (c *faultClient) producePlain(ctx context.Context) {
	c.runAPI(ctx, func(ctx context.Context, api *agentapi.Client) error {
		body := c.nextBody()
		c.flow.beginPut(body, c.lane(), "")
		return c.put(ctx, api, agentapi.Put{}, body)
	})
}

// changeLimits gives one of the flow's mailboxes after another some limits.
func (c *faultClient) changeLimits(ctx context.Context) {
	c.runAPI(ctx, func(ctx context.Context, api *agentapi.Client) error {
		name := []string{c.flow.entry, c.flow.end}[rand.N(2)]
		_, err := api.Do(ctx, agentapi.Request{
			Method: http.MethodPatch, Path: "/mailbox/" + name, Body: []byte(limits[rand.N(len(limits))]), Wait: agenttest.Patience,
		})
		return err
	})
}

// liftLimits lets every message reach the flow's end. Its producers must have stopped.
func (f *flow) liftLimits(through *agenttest.Agent) {
	for _, name := range []string{f.entry, f.end} {
		through.Want(200, "PATCH", "/mailbox/"+name, noLimits)
	}
}

// metLimit reports whether an error is a refusal that the flow's limits explain.
func (f *flow) metLimit(err error) bool {
	r, ok := errors.AsType[*agentapi.Refusal](err)
	return ok && f.limited.Load() && (r.Status == http.StatusTooManyRequests || r.Status == http.StatusRequestEntityTooLarge)
}
