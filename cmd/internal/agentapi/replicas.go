package agentapi

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
)

// Replicas is the state of the cluster's replicated mailboxes.
type Replicas struct {
	// Healthy means that every shard has all its copies on live agents, caught up.
	Healthy bool
	// Agents names the holders, and Mailboxes has the patterns of names that are replicated from the start.
	Agents, Mailboxes   []string
	Holders             []Holder
	Shards              int
	CopiesMissing       int `json:"copies_missing"`
	ShardsWithoutLeader int `json:"shards_without_leader"`
}

// Holder is an agent that keeps copies.
type Holder struct {
	Name, State string
	// Copies and Leaders count shards, and Lag counts log entries.
	Copies, Leaders, Lag int
}

// Replicas describes the holders. Its lists are empty before the first SetReplicas.
func (c *Client) Replicas(ctx context.Context) (Verbatim[Replicas], error) {
	return fetchNewer[Verbatim[Replicas]](ctx, c, replication, Request{Method: http.MethodGet, Path: "/replicas"})
}

// SetReplicas replaces the list of holders and the list of patterns.
func (c *Client) SetReplicas(ctx context.Context, agents, patterns []string) (Verbatim[Replicas], error) {
	body, _ := json.Marshal(struct { // Strings always encode.
		Agents    []string `json:"agents"`
		Mailboxes []string `json:"mailboxes,omitempty"`
	}{agents, patterns})
	return fetchNewer[Verbatim[Replicas]](ctx, c, replication, Request{
		Method: http.MethodPut, Path: "/replicas", Header: jsonHeader, Body: body, Wait: longWait,
	})
}

// Recovered is the outcome of a recovery.
type Recovered struct {
	// Shards counts the shards that were recovered, and Empty those of them that had no surviving copy.
	Shards, Empty int
	// Warning says what may be lost.
	Warning string
}

// RecoverReplicas goes on from the best surviving copies. Without acceptLoss
// the agent refuses, and its error says what may be lost.
func (c *Client) RecoverReplicas(ctx context.Context, acceptLoss bool) (Verbatim[Recovered], error) {
	r := Request{Method: http.MethodPost, Path: "/replicas/recover", Wait: longWait}
	if acceptLoss {
		r.Query = url.Values{"accept_loss": {"true"}}
	}
	return fetchNewer[Verbatim[Recovered]](ctx, c, replication, r)
}

const replication = "replicated mailboxes"
