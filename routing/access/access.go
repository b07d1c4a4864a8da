// Package access says who a client is and what it may do. It imports only
// package mailbox.
package access

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/crypto/bcrypt"

	"github.com/lyra-mq/lyra/mailbox"
)

// User is one account. It has a Password or a PasswordHash, an SQSSecret, or both.
type User struct {
	Name         string
	Password     string
	PasswordHash string
	// Admin has every right.
	Admin bool
	// Put and Take are patterns of mailbox names and topics, in which * stands
	// for any run of characters.
	Put, Take []string
	// Consume is patterns of the mailboxes that the user may work on but not manage.
	Consume []string
	// SQSSecret is the key with which the user signs requests. If it is empty, Password is.
	SQSSecret string

	// latest is set in a User that a login returned. It leads to the user's
	// entry after the last Reload, and holds nil once the user has been removed.
	latest *atomic.Pointer[User]
}

// Users checks logins. A nil *Users has none, and lets everyone do everything.
type Users struct {
	accounts  atomic.Pointer[map[string]*account]
	reloading sync.Mutex
	hashing   chan struct{} // bounds the processors spent on hashes
	throttle  *throttle
	failures  failureLog
}

// account is a user, and what logins have shown about them.
type account struct {
	User
	*credentials
}

// NewUsers checks a list of users. It returns nil for an empty one.
func NewUsers(users []User) (*Users, error) {
	if len(users) == 0 {
		return nil, nil
	}
	us := &Users{
		hashing:  make(chan struct{}, max(1, min(runtime.GOMAXPROCS(0), runtime.NumCPU())/4)),
		throttle: new(throttle),
	}
	us.accounts.Store(new(map[string]*account))
	if err := us.Reload(users); err != nil {
		return nil, err
	}
	return us, nil
}

// LogTo has failed logins logged, at a bounded rate.
func (us *Users) LogTo(log *slog.Logger) {
	if us != nil {
		us.failures.setLogger(log)
	}
}

// Reload replaces all users, or none if it returns an error. Clients that are
// logged in stay so, and have their user's new rights from now on. Those of a
// removed user have no rights, even if the name comes back later.
//
// Reload cannot turn logins on or off, since clients that are connected
// already would never be asked for one.
func (us *Users) Reload(users []User) error {
	switch {
	case us == nil && len(users) == 0:
		return nil
	case us == nil:
		return errors.New("the agent started without users; restart it to turn logins on")
	case len(users) == 0:
		return errors.New("no user would be left; restart the agent to turn logins off")
	}
	for _, u := range users {
		if err := u.check(); err != nil {
			return fmt.Errorf("user %q: %w", u.Name, err)
		}
	}
	us.reloading.Lock()
	defer us.reloading.Unlock()
	before, after := *us.accounts.Load(), map[string]*account{}
	for _, u := range users {
		after[u.Name] = newAccount(u, before[u.Name])
	}
	us.accounts.Store(&after)
	for name, a := range before {
		if after[name] == nil {
			a.latest.Store(nil)
		}
	}
	return nil
}

// newAccount carries over what is still true of the user's old account, which may be nil.
func newAccount(u User, old *account) *account {
	a := &account{User: u, credentials: newCredentials(u.Password)}
	a.latest = new(atomic.Pointer[User])
	if old != nil {
		a.latest = old.latest
		if u.Password == old.Password && u.PasswordHash == old.PasswordHash && u.SQSSecret == old.SQSSecret {
			a.credentials = old.credentials
		}
	}
	a.latest.Store(&a.User)
	return a
}

// account returns nil for an unknown name.
func (us *Users) account(name string) *account { return (*us.accounts.Load())[name] }

func (u User) check() error {
	if mailbox.CheckWord("", u.Name) != nil || strings.Contains(u.Name, ":") {
		return errors.New("a name is 1 to 255 bytes without spaces, colons or control characters")
	}
	if u.Password != "" && u.PasswordHash != "" || u.Password+u.PasswordHash+u.SQSSecret == "" {
		return errors.New("give either password or password_hash")
	}
	if _, err := bcrypt.Cost([]byte(u.PasswordHash)); u.PasswordHash != "" && err != nil {
		return errors.New("password_hash is not a bcrypt hash; make one with lyra hash-password")
	}
	return nil
}
