package access

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// failureDelay slows a client that keeps a wrong password. It also covers most
// of a hash's time, which would tell a user that exists from one that does not.
const failureDelay = 300 * time.Millisecond

// ErrUnknownKey is how LoginSigned fails for a name that is no user's. It is also a mailbox.ErrUnauthenticated.
var ErrUnknownKey error = mailbox.ErrUnauthenticated.With("the access key is not the name of a user")

var (
	errBadSignature  = mailbox.ErrUnauthenticated.With("the signature does not match the user's secret")
	errNoSecret      = mailbox.ErrUnauthenticated.With("the user has only a password_hash, which cannot check a signature; add an sqs_secret")
	errWrongPassword = mailbox.ErrUnauthenticated.With("wrong user name or password")
)

var everyone = &User{Admin: true}

// Login is LoginFrom for a client whose address is not known.
func (us *Users) Login(ctx context.Context, name, password string) (*User, error) {
	return us.LoginFrom(ctx, name, password, "")
}

// LoginFrom returns the user whose name and password these are. The client's
// address is an IP address, with or without a port, and may follow the name of
// a protocol and a space.
//
// After failed logins, further ones from that address or for that user wait
// their turn. One whose turn is too far off fails with mailbox.ErrLimit.
func (us *Users) LoginFrom(ctx context.Context, name, password, address string) (*User, error) {
	if us == nil {
		return everyone, nil
	}
	if name == "" && password == "" {
		return nil, mailbox.ErrUnauthenticated.With("this agent needs a user name and a password")
	}
	return us.login(ctx, name, address, func(a *account) error {
		if a == nil || !us.passwordMatches(ctx, a, password) {
			return errWrongPassword
		}
		return nil
	})
}

// LoginSigned is LoginFrom for a client that signs its request. verify reports
// whether the signature was made with a secret, which is the user's SQSSecret,
// or else their plain Password. Without users, verify is not called.
func (us *Users) LoginSigned(ctx context.Context, name, address string, verify func(secret string) bool) (*User, error) {
	if us == nil {
		return everyone, nil
	}
	return us.login(ctx, name, address, func(a *account) error {
		if a == nil {
			return ErrUnknownKey
		}
		secret := cmp.Or(a.SQSSecret, a.Password)
		if secret == "" {
			return errNoSecret
		}
		if !verify(secret) {
			return errBadSignature
		}
		return nil
	})
}

// Find returns a user without a login, for work that the agent does on their behalf.
func (us *Users) Find(name string) (*User, error) {
	if us == nil {
		return everyone, nil
	}
	if a := us.account(name); a != nil {
		return &a.User, nil
	}
	return nil, mailbox.ErrForbidden.With("there is no user %.255q", name)
}

// login runs check when the throttle allows. check gets nil for an unknown name.
func (us *Users) login(ctx context.Context, name, address string, check func(*account) error) (*User, error) {
	start, host, a := time.Now(), hostOf(address), us.account(name)
	err := us.throttle.attempt(ctx, host, name, a != nil && a.hosts.has(host), func() error {
		a = us.account(name) // the users may have been reloaded during the wait
		err := check(a)
		if err != nil && ctx.Err() == nil {
			us.failures.record(name, address, err)
		}
		return err
	})
	if err == nil {
		a.hosts.add(host)
		return &a.User, nil
	}
	if errors.Is(err, errThrottled) {
		us.failures.record(name, address, err)
	}
	return nil, cmp.Or(sleep(ctx, failureDelay-time.Since(start)), context.Cause(ctx), err)
}

// failureLogInterval is the least time between two lines about failed logins.
const failureLogInterval = 10 * time.Second

// failureLog logs failed logins at a bounded rate. Each line counts the
// failures since the one before.
type failureLog struct {
	mu       sync.Mutex
	log      *slog.Logger // may be nil
	loggedAt time.Time
	count    int
}

func (f *failureLog) setLogger(log *slog.Logger) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.log = log
}

func (f *failureLog) record(name, address string, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.count++
	if f.log != nil && time.Since(f.loggedAt) >= failureLogInterval {
		f.log.Warn("a login failed", "user", fmt.Sprintf("%.64s", name), "client", address, "error", err, "failures", f.count)
		f.loggedAt, f.count = time.Now(), 0
	}
}
