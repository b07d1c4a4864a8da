package forward

import (
	"context"
	"hash/fnv"
	"maps"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// ShardFor returns the shard of a name. The hash is part of the format.
func ShardFor(name string) store.Shard {
	h := fnv.New32a()
	_, _ = h.Write([]byte(name))
	return store.Shard(uint64(h.Sum32()*2654435761) * store.Shards >> 32) // the high bits, which all of the name has stirred
}

// Declare returns the replicated mailbox of this name, and whether it had to be made with these settings.
func (c *Client) Declare(ctx context.Context, name string, settings mailbox.Settings) (*Mailbox, bool, error) {
	return c.declare(ctx, &protocol.Arguments{Name: name, Settings: &settings})
}

// Convert is Declare for the name of a local mailbox. If it makes the mailbox, puts to it wait for Mailbox.Converted.
func (c *Client) Convert(ctx context.Context, name string, settings mailbox.Settings) (*Mailbox, bool, error) {
	return c.declare(ctx, &protocol.Arguments{Name: name, Settings: &settings, Converting: true})
}

func (c *Client) declare(ctx context.Context, args *protocol.Arguments) (*Mailbox, bool, error) {
	if args.Settings.Replicated = true; c.ByName(args.Name) == nil {
		if err := c.check(args.Name, *args.Settings, mailbox.Settings{}); err != nil {
			return nil, false, err
		}
		if mailboxes := int(c.directory.count.Load()); mailboxes >= c.config.Limits.Mailboxes {
			return nil, false, mailbox.ErrLimit.With("the cluster has %d replicated mailboxes (-max-mailboxes)", mailboxes)
		}
	}
	results, err := c.sessions[ShardFor(args.Name)].ask(ctx, &protocol.Request{Op: protocol.Declare, Args: args})
	if err != nil {
		return nil, false, err
	}
	m := c.ByName(args.Name) // the catalog's news comes before the reply
	if m == nil {
		return nil, false, mailbox.ErrNoMailbox.With("%q was abandoned as soon as it was declared", args.Name)
	}
	return m, results.Changed, nil
}

// check reports what is wrong with the settings of a replicated mailbox.
func (c *Client) check(name string, settings, old mailbox.Settings) error {
	switch target := settings.DeadLetter; {
	case mailbox.IsSystem(name):
		return mailbox.ErrInvalid.With("replicated: %q is the system's, and stays on its agent", name)
	case settings.Ephemeral:
		return mailbox.ErrInvalid.With("replicated: an ephemeral mailbox stays on the agent of its connection")
	case !settings.Replicated:
		return mailbox.ErrInvalid.With("replicated cannot be unset; move the messages to another mailbox instead")
	case target != "" && target != name && target != old.DeadLetter && c.ByName(target) == nil:
		return mailbox.ErrInvalid.With("dead_letter: a replicated mailbox needs a replicated one; run lyra declare %.255s --replicated first", target)
	}
	return settings.Check(name)
}

// Configure applies change to the settings that this agent knows, and again if the leader has others.
func (m *Mailbox) Configure(ctx context.Context, change func(*mailbox.Settings) error, done func(error)) error {
	for old := new(m.Settings()); old != nil; {
		settings := *old
		if err := change(&settings); err != nil {
			return err
		}
		if err := m.session.client.check(m.name, settings, *old); err != nil {
			return err
		}
		results, err := m.session.ask(ctx, m.request(protocol.Configure, &protocol.Arguments{Old: old, Settings: &settings}))
		if err != nil {
			return err
		}
		old = results.Settings
	}
	return succeed(done)
}

// succeed ends a change that is durable already.
func succeed(done func(error)) error {
	if done != nil {
		done(nil)
	}
	return nil
}

// Abandon deletes the mailbox. Its referrers may be in other shards, so they are changed first, one by one.
func (m *Mailbox) Abandon(ctx context.Context, referrers actors.Referrers, done func(error)) error {
	if referrers != actors.KeepReferrers {
		others := m.session.client.directory.referrers(m.name)
		if len(others) > 0 && referrers == actors.RefuseIfReferred {
			return mailbox.ErrInUse.With("%q is the dead-letter mailbox of %d others", m.name, len(others))
		}
		for _, other := range others {
			err := other.Configure(ctx, func(settings *mailbox.Settings) error {
				if settings.DeadLetter == m.name {
					settings.MaxDeliveries, settings.DeadLetter = 0, ""
				}
				return nil
			}, nil)
			if err != nil && !other.Gone() {
				return err
			}
		}
	}
	if _, err := m.session.await(ctx, m.request(protocol.Abandon, nil)); err != nil {
		return err
	}
	return succeed(done)
}

// Bindings returns those that the leader last told of.
func (m *Mailbox) Bindings(context.Context) (bindings.Set, error) {
	d := &m.session.client.directory
	d.mu.RLock()
	defer d.mu.RUnlock()
	return maps.Clone(m.bound), nil
}

// Informed returns the identities of the agents that know all that the leader has confirmed of the mailbox's bindings.
func (m *Mailbox) Informed(ctx context.Context) ([]string, error) {
	results, err := m.session.ask(ctx, m.request(protocol.ListInformed, nil))
	return results.Informed, err
}

// Rebind changes the mailbox's bindings.
func (m *Mailbox) Rebind(ctx context.Context, edit bindings.Edit, done func(error)) (changed bool, err error) {
	c := m.session.client
	c.directory.mu.RLock()
	added, removed := edit.Diff(m.bound)
	count := c.directory.bindings
	c.directory.mu.RUnlock()
	if more := len(added) - len(removed); more > 0 && count+more > c.config.Limits.Bindings {
		return false, mailbox.ErrLimit.With("replicated mailboxes may have %d bindings (-max-bindings)", c.config.Limits.Bindings)
	}
	results, err := m.session.ask(ctx, m.request(protocol.Rebind, &protocol.Arguments{Edit: &edit}))
	if err != nil {
		return false, err
	}
	return results.Changed, succeed(done)
}
