package access

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"strings"
	"sync/atomic"

	"golang.org/x/crypto/bcrypt"
)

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

type digest = [sha256.Size]byte

// credentials is what logins have shown about a user's password and secret.
// It lasts until one of them changes.
type credentials struct {
	salt string
	// known is the digest of the right password, once one login has shown it.
	// From then on neither a right nor a wrong password costs a bcrypt hash.
	known atomic.Pointer[digest]
	// turn lets one hash at a time be checked for this user, so guesses at it
	// cannot queue up in front of other users' first logins.
	turn chan struct{}
	// hosts are those from which the user has logged in.
	hosts hostSet
}

// newCredentials takes the plain password, or "" if the user has none.
func newCredentials(password string) *credentials {
	c := &credentials{salt: rand.Text(), turn: make(chan struct{}, 1)}
	if password != "" {
		c.known.Store(new(c.digestOf(password)))
	}
	return c
}

func (c *credentials) digestOf(password string) digest {
	return sha256.Sum256([]byte(c.salt + password))
}

func (us *Users) passwordMatches(ctx context.Context, a *account, password string) bool {
	if a.known.Load() == nil && a.PasswordHash != "" {
		us.checkHash(ctx, a, password)
	}
	known, given := a.known.Load(), a.digestOf(password)
	return known != nil && subtle.ConstantTimeCompare(known[:], given[:]) == 1
}

// checkHash checks a password against the hash, and remembers it if it is right.
func (us *Users) checkHash(ctx context.Context, a *account, password string) {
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
		a.known.Store(new(a.digestOf(password)))
	}
}

// acquire takes one of a semaphore's slots, unless ctx ends while none is free.
func acquire(ctx context.Context, slots chan struct{}) bool {
	select {
	case slots <- struct{}{}:
		return true
	default:
	}
	select {
	case slots <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}
