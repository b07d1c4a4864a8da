package vega

import (
	"net/http"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/routing"
)

type replicasReport struct {
	Healthy             bool           `json:"healthy"`
	Agents              []string       `json:"agents"`
	Mailboxes           []string       `json:"mailboxes"`
	Holders             []holderReport `json:"holders"`
	Shards              int            `json:"shards"`
	CopiesMissing       int            `json:"copies_missing"`
	ShardsWithoutLeader int            `json:"shards_without_leader"`
}

type holderReport struct {
	Name    string `json:"name"`
	State   string `json:"state"`
	Copies  int    `json:"copies"`
	Leaders int    `json:"leaders"`
	Lag     uint64 `json:"lag"`
}

func replicas(c *web.Call) error {
	r := c.Session.Replicas()
	shown := replicasReport{
		Healthy: r.Healthy, Agents: append([]string{}, r.Agents...), Mailboxes: append([]string{}, r.Mailboxes...), Holders: []holderReport{},
		Shards: r.Shards, CopiesMissing: r.CopiesMissing, ShardsWithoutLeader: r.ShardsWithoutLeader,
	}
	for _, h := range r.Holders {
		shown.Holders = append(shown.Holders, holderReport(h))
	}
	return c.JSON(http.StatusOK, shown)
}

func setReplicas(c *web.Call) error {
	body, err := c.Body(routing.SmallRequest)
	if err != nil {
		return err
	}
	request, err := web.DecodeJSON[struct {
		Agents    []string `json:"agents"`
		Mailboxes []string `json:"mailboxes"`
	}](body)
	if err != nil {
		return withHint(err, `the body is like {"agents":["a","b","c"],"mailboxes":["jobs*"]}`)
	}
	if err := c.Session.SetReplicas(c.UntilStop(), request.Agents, request.Mailboxes); err != nil {
		return err
	}
	return replicas(c)
}

func recoverReplicas(c *web.Call) error {
	acceptLoss, err := boolean(c, "accept_loss")
	if err != nil {
		return err
	}
	result, err := c.Session.RecoverReplicas(c.UntilStop(), acceptLoss)
	if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, struct {
		Shards  int    `json:"shards"`
		Empty   int    `json:"empty"`
		Warning string `json:"warning"`
	}(result))
}
