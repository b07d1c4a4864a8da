package routing

import (
	"context"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication"
)

type (
	// Replicas describes the agents that hold replicated mailboxes, and their copies.
	Replicas = replication.Report
	// Holder is one of those agents.
	Holder = replication.Holder
	// Recovery is the outcome of Session.RecoverReplicas.
	Recovery = replication.Recovery
)

const defaultReplaceAfter = 10 * time.Minute

// Replicas describes the holders as this agent sees them. Like the list of agents, it is for every user.
func (s *Session) Replicas() Replicas { return s.router.replication.Report() }

// SetReplicas names the holders: three or more agents, or one. New mailboxes whose
// names match a pattern, in which * stands for any run of characters, are then replicated.
// It returns once a declare will work on every live agent. The copies move afterwards.
func (s *Session) SetReplicas(ctx context.Context, agents, patterns []string) error {
	if err := s.CheckAdmin("change the holders of replicated mailboxes"); err != nil {
		return err
	}
	return s.router.replication.SetHolders(ctx, agents, patterns)
}

// RecoverReplicas goes on from the best surviving copies, after a majority of holders is gone for good.
// It is ErrInUse while a majority is alive. Without acceptLoss it is ErrInvalid, and says what may be lost.
func (s *Session) RecoverReplicas(ctx context.Context, acceptLoss bool) (Recovery, error) {
	if err := s.CheckAdmin("recover replicated mailboxes"); err != nil {
		return Recovery{}, err
	}
	return s.router.replication.Recover(ctx, acceptLoss)
}

func (r *Router) startReplication() error {
	if r.cluster == nil {
		return r.replication.Start(nil)
	}
	return r.replication.Start(r.cluster)
}

// isReplicated reports whether a mailbox, which may be nil, is replicated.
func isReplicated(m handle.Mailbox) bool { return m != nil && m.Settings().Replicated }

// receiver returns the mailbox for what another agent's outbox sends. A local mailbox
// that is being handed over comes first: it passes the batches on when their turn has come.
func (r *Router) receiver(name string) cluster.Destination {
	if m := r.mailboxes.Local.ByName(name); m != nil {
		return m
	}
	if m := r.replicated(name); m != nil {
		return afterSync{r.store, m}
	}
	return nil
}

// afterSync passes puts on once it is on the disk that their mailbox is replicated. Otherwise,
// after a crash, this agent could refuse for good a batch that is stored and is sent again.
type afterSync struct {
	store *store.Store
	to    cluster.Destination
}

func (d afterSync) Put(put actors.Put, done func([]mailbox.ID, error)) {
	d.store.Commit(nil, func(err error) {
		if err != nil {
			done(nil, err)
		} else {
			d.to.Put(put, done)
		}
	})
}

func (r *Router) replicated(name string) cluster.Destination {
	if m := r.replication.ByName(name); m != nil {
		return m
	}
	return nil
}

// exchangeSources finds the mailboxes that exchanges take from. Every agent runs
// every exchange, so a replicated source is found only on the agent that leads it.
type exchangeSources struct{ router *Router }

func (x exchangeSources) NewHolder() mailbox.Holder { return x.router.mailboxes.NewHolder() }

func (x exchangeSources) ByName(name string) handle.Mailbox {
	switch m := x.router.mailboxes.ByName(name); {
	case !isReplicated(m):
		return m
	case x.router.replication.Leads(name):
		return ledSource{m}
	}
	return nil
}

// ledSource waits only briefly, so that the exchange soon notices when this agent no longer leads.
type ledSource struct{ handle.Mailbox }

func (s ledSource) Take(ctx context.Context, take actors.Take) ([]mailbox.Delivery, error) {
	take.Wait = min(take.Wait, time.Second)
	return s.Mailbox.Take(ctx, take)
}
