// Package access says who a client is and what it may do. It imports only
// package mailbox.
package access

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/lyra-mq/lyra/mailbox"
)

// failureDelay slows a client that keeps a wrong password. It also covers most
// of a hash's time, which would tell a user that exists from one that does not.
const failureDelay = 300 * time.Millisecond

// User is one account. It has a Password or a PasswordHash.
type User struct {
	Name         string
	Password     string
	PasswordHash string
	// Admin has every right.
	Admin bool
	// Put and Take are patterns of mailbox names and topics, in which * stands
	// for any run of characters.
	Put, Take []string
}

// Users checks logins. A nil *Users has none, and lets everyone do everything.
type Users struct {
	accounts map[string]*account
	salt     string
	hashing  chan struct{} // bounds the processors spent on hashes
}

type account struct {
	User
	// known is the digest of the right password, once one login has shown it.
	// From then on neither a right nor a wrong password costs a hash.
	known atomic.Pointer[digest]
	// turn lets one hash at a time be checked for this user, so guesses at it
	// cannot queue up in front of other users' first logins.
	turn chan struct{}
}

type digest = [sha256.Size]byte

// NewUsers checks a list of users. It returns nil for an empty one.
func NewUsers(users []User) (*Users, error) {
	if len(users) == 0 {
		return nil, nil
	}
	us := &Users{
		accounts: map[string]*account{},
		salt:     rand.Text(),
		hashing:  make(chan struct{}, max(1, min(runtime.GOMAXPROCS(0), runtime.NumCPU())/4)),
	}
	for _, u := range users {
		if err := u.check(); err != nil {
			return nil, fmt.Errorf("user %q: %w", u.Name, err)
		}
		a := &account{User: u, turn: make(chan struct{}, 1)}
		if u.Password != "" {
			a.known.Store(new(us.digestOf(u.Password)))
		}
		us.accounts[u.Name] = a
	}
	return us, nil
}

func (u User) check() error {
	if mailbox.CheckWord("", u.Name) != nil || strings.Contains(u.Name, ":") {
		return errors.New("a name is 1 to 255 bytes without spaces, colons or control characters")
	}
	if (u.Password == "") == (u.PasswordHash == "") {
		return errors.New("give either password or password_hash")
	}
	if _, err := bcrypt.Cost([]byte(u.PasswordHash)); u.PasswordHash != "" && err != nil {
		return errors.New("password_hash is not a bcrypt hash; make one with lyra hash-password")
	}
	return nil
}

// maxHashed is the length beyond which bcrypt ignores a password.
const maxHashed = 72

// HashPassword returns a value for User.PasswordHash.
func HashPassword(password string) (string, error) {
	if password == "" || len(password) > maxHashed {
		return "", fmt.Errorf("a password is 1 to %d bytes", maxHashed)
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	return string(hash), err
}

func (us *Users) digestOf(password string) digest { return sha256.Sum256([]byte(us.salt + password)) }

var everyone = &User{Admin: true}

// Login returns the user whose name and password these are.
func (us *Users) Login(ctx context.Context, name, password string) (*User, error) {
	if us == nil {
		return everyone, nil
	}
	if name == "" && password == "" {
		return nil, mailbox.ErrUnauthenticated.With("this agent needs a user name and a password")
	}
	start := time.Now()
	if a := us.accounts[name]; a != nil && us.matches(ctx, a, password) {
		return &a.User, nil
	}
	select {
	case <-time.After(failureDelay - time.Since(start)):
		return nil, mailbox.ErrUnauthenticated.With("wrong user name or password")
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (us *Users) matches(ctx context.Context, a *account, password string) bool {
	if a.known.Load() == nil {
		us.learn(ctx, a, password)
	}
	known, given := a.known.Load(), us.digestOf(password)
	return known != nil && subtle.ConstantTimeCompare(known[:], given[:]) == 1
}

// learn checks a password against the hash, and remembers it if it is right.
func (us *Users) learn(ctx context.Context, a *account, password string) {
	// bcrypt would also accept a longer password, or one that repeats after a
	// zero byte. Remembering that one would lock out the real one.
	if len(password) > maxHashed || strings.Contains(password, "\x00") || !acquire(ctx, a.turn) {
		return
	}
	defer func() { <-a.turn }()
	if a.known.Load() != nil || !acquire(ctx, us.hashing) {
		return
	}
	defer func() { <-us.hashing }()
	if bcrypt.CompareHashAndPassword([]byte(a.PasswordHash), []byte(password)) == nil {
		a.known.Store(new(us.digestOf(password)))
	}
}

func acquire(ctx context.Context, slots chan struct{}) bool {
	select {
	case slots <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}
