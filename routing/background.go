package routing

import (
	"context"
	"slices"
	"sync"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
)

// This file is for work that a front end does outside any request, and takes up
// again after a restart.

// jobs is the goroutines that Router.Go has started.
type jobs struct {
	ctx     context.Context
	cancel  context.CancelFunc
	mu      sync.Mutex // keeps a start from racing with the stop
	running sync.WaitGroup
}

func (j *jobs) stop() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.cancel()
}

// Go runs a job in the background, unless the agent is stopping. Its context ends
// at BeginStop, and Close waits for it.
func (r *Router) Go(job func(ctx context.Context)) {
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	if r.jobs.ctx.Err() == nil {
		r.jobs.running.Go(func() { job(r.jobs.ctx) })
	}
}

// OpenFor starts a session with a user's present rights, and checks no password.
// It is for a job that the user began in a session of their own.
func (r *Router) OpenFor(login Login) (*Session, error) {
	user, err := r.config.Users.Find(login.User)
	if err != nil {
		return nil, err
	}
	return r.newSession(user, login), nil
}

// OpenAsAgent starts a session with every right, for the records that a job keeps
// of itself. They must be written even if its user has gone.
func (r *Router) OpenAsAgent(who string) *Session {
	return r.newSession(&access.User{Admin: true}, Login{Who: who})
}

// NamesWhere returns the names of the mailboxes whose settings match, in no order:
// of the replicated ones alone, or of all. It checks no rights, and wakes no mailbox.
func (r *Router) NamesWhere(onlyReplicated bool, match func(mailbox.Settings) bool) []string {
	names := r.replication.Names()
	if !onlyReplicated {
		names = slices.Concat(names, r.mailboxes.Local.Names())
	}
	var found []string
	for _, name := range names {
		if m := r.mailboxes.ByName(name); m != nil && match(m.Settings()) {
			found = append(found, name)
		}
	}
	return found
}
