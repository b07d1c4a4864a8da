package routing

import (
	"context"
	"sync"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// Login is what a client says of itself. Without users, only Who matters.
type Login struct {
	User, Password string
	// Who is how the client is shown among a mailbox's waiters: its protocol and address.
	Who string
}

// Session is one connection's, or one HTTP request's, use of the agent. Every
// method checks the user's rights, and those that change something return only
// after the sync. It is safe for concurrent use.
type Session struct {
	router *Router
	user   *access.User
	who    string
	reply  backpressure.Reply // for what Take or Peek returned last

	mu     sync.Mutex
	holder mailbox.Holder
	held   map[handle.Mailbox]bool // where it may hold leases
	owned  map[handle.Mailbox]bool // its ephemeral mailboxes
	closed bool
}

// Open checks a login and starts a session.
func (r *Router) Open(ctx context.Context, login Login) (*Session, error) {
	user, err := r.config.Users.LoginFrom(ctx, login.User, login.Password, login.Who)
	if err != nil {
		return nil, err
	}
	return r.newSession(user, login), nil
}

// OpenSigned is Open for a client that signs its request instead of sending a
// password. For verify, see access.Users.LoginSigned.
func (r *Router) OpenSigned(ctx context.Context, login Login, verify func(secret string) bool) (*Session, error) {
	user, err := r.config.Users.LoginSigned(ctx, login.User, login.Who, verify)
	if err != nil {
		return nil, err
	}
	return r.newSession(user, login), nil
}

func (r *Router) newSession(user *access.User, login Login) *Session {
	return &Session{router: r, user: user, who: login.Who, reply: r.budget.Reply()}
}

// Close ends the session's held leases, as by a nack, and abandons its
// ephemeral mailboxes. Later requests from anyone find that done.
// Consumers are closed by whoever started them.
func (s *Session) Close() {
	s.reply.Release()
	s.mu.Lock()
	held, owned := s.held, s.owned
	s.held, s.owned, s.closed = nil, nil, true
	s.mu.Unlock()
	for m := range held {
		m.Release(s.holder, nil)
	}
	for m := range owned {
		s.abandonOwned(m)
	}
}

var errClosed = mailbox.ErrUnavailable.With("the connection has ended")

// Check reports whether the user has a right to a name, for a front end that
// derives one mailbox's name from another's.
func (s *Session) Check(right access.Right, name string) error { return s.user.Check(right, name) }

// CheckAdmin reports whether the user is an administrator, for what a front
// end serves without the router. The error says that they may not do action.
func (s *Session) CheckAdmin(action string) error { return s.user.CheckAdmin(action) }

// SmallRequest is the size up to which a front end may read a request without Session.Reserve.
const SmallRequest = backpressure.SmallRequest

// Reserve waits until the agent has the memory to read a request of this many
// bytes. Call release when the request has been put, or dropped.
func (s *Session) Reserve(ctx context.Context, bytes int) (release func(), err error) {
	return s.router.budget.ReserveRequest(ctx, bytes)
}

// ReserveBeforeLogin is Session.Reserve for a signed request, which must be read before
// its login can be checked. These have memory of their own, so strangers cannot use up the users'.
func (r *Router) ReserveBeforeLogin(ctx context.Context, bytes int) (release func(), err error) {
	return r.unverified.ReserveRequest(ctx, bytes)
}

// User returns the name of the session's user. It is empty if the agent has no users.
func (s *Session) User() string { return s.user.Name }

// with adds a mailbox to a set, which may be nil.
func with(set map[handle.Mailbox]bool, m handle.Mailbox) map[handle.Mailbox]bool {
	if set == nil {
		set = map[handle.Mailbox]bool{}
	}
	set[m] = true
	return set
}
