package access

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

func mustUsers(t *testing.T, list ...User) *Users {
	users, err := NewUsers(list)
	if err != nil {
		t.Fatal(err)
	}
	return users
}

func TestConsumeLiesBetweenSeeAndTake(t *testing.T) {
	u := &User{Consume: []string{"c"}, Take: []string{"t"}, Put: []string{"p"}}
	for right, want := range map[Right]string{Put: "p", Take: "t", Consume: "ct", See: "cpt"} {
		for _, name := range []string{"c", "p", "t", "x"} {
			if got := u.Has(right, name); got != strings.Contains(want, name) {
				t.Errorf("%s %s: %v", right, name, got)
			}
		}
	}
}

func TestSignedLogins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hash := hashedUsers(t, "p", "x").account("x").PasswordHash
		users := mustUsers(t, User{Name: "plain", Password: "p"}, User{Name: "both", Password: "p", SQSSecret: "s"},
			User{Name: "hashed", PasswordHash: hash}, User{Name: "signer", SQSSecret: "s"})
		for login, want := range map[[2]string]error{
			{"plain", "p"}: nil, {"both", "s"}: nil, {"signer", "s"}: nil,
			{"both", "p"}: errBadSignature, {"hashed", ""}: errNoSecret, {"nobody", ""}: ErrUnknownKey,
		} {
			_, err := users.LoginSigned(t.Context(), login[0], "", func(secret string) bool { return secret == login[1] })
			if !errors.Is(err, want) || err != nil && !errors.Is(err, mailbox.ErrUnauthenticated) {
				t.Errorf("%q: got %v, want %v", login, err, want)
			}
		}
		for _, password := range []string{"", "s"} {
			if _, err := users.Login(t.Context(), "signer", password); err == nil {
				t.Errorf("a user without a password logged in with %q", password)
			}
		}
	})
}

func TestAReloadReachesUsersWhoAreLoggedIn(t *testing.T) {
	ann, bob := User{Name: "ann", Password: "a", Admin: true}, User{Name: "bob", Password: "b"}
	users := mustUsers(t, ann)
	session, _ := users.Login(t.Context(), "ann", "a")
	for i, step := range []struct {
		list                []User
		refused, admin, put bool
	}{
		{list: []User{bob, {Name: "bad"}}, refused: true, admin: true, put: true},
		{list: nil, refused: true, admin: true, put: true},
		{list: []User{{Name: "ann", Password: "new", Put: []string{"q"}}}, put: true},
		{list: []User{bob}},
		{list: []User{ann}},
	} {
		err := users.Reload(step.list)
		if err != nil != step.refused || session.Has(Put, "q") != step.put ||
			session.CheckAdmin("") == nil != step.admin || session.CheckPrefix("") == nil != step.admin {
			t.Errorf("step %d: %v, or the wrong rights", i, err)
		}
	}
	if (*Users)(nil).Reload([]User{ann}) == nil {
		t.Error("a reload seemed to turn logins on")
	}
}

func TestGuessingIsSlowedAndGoodClientsGetIn(t *testing.T) {
	const seconds, known = 20, "http 127.0.0.9:1"
	for name, c := range map[string]struct {
		guesser   func(i int) (user, address string)
		impatient bool // it takes silence for a no
		perSecond int64
	}{
		"one host":              {func(i int) (string, string) { return "ann", fmt.Sprint("line 127.0.0.1:", i) }, false, 10},
		"one host, impatient":   {func(i int) (string, string) { return "ann", fmt.Sprint("line 127.0.0.1:", i) }, true, 10},
		"many users":            {func(i int) (string, string) { return fmt.Sprint("u", i), fmt.Sprintf("[fd00::%x]:1", i) }, false, 10},
		"many hosts":            {func(i int) (string, string) { return "ann", fmt.Sprint("127.0.1.", i) }, false, 10},
		"known host":            {func(int) (string, string) { return "ann", known }, false, 20},
		"known host, impatient": {func(int) (string, string) { return "ann", known }, true, 100},
	} {
		synctest.Test(t, func(t *testing.T) {
			users := mustUsers(t, User{Name: "ann", Password: "a"}, User{Name: "bob", Password: "b"})
			var log bytes.Buffer
			users.LogTo(slog.New(slog.NewTextHandler(&log, nil)))
			_, _ = users.LoginFrom(t.Context(), "ann", "a", known)
			attack, stop := context.WithTimeout(t.Context(), seconds*time.Second)
			defer stop()
			var guessers sync.WaitGroup
			for i := range 100 {
				guessers.Go(func() {
					for user, address := c.guesser(i); attack.Err() == nil; {
						ctx, cancel := context.WithTimeout(attack, map[bool]time.Duration{true: 200 * time.Millisecond, false: time.Hour}[c.impatient])
						_, _ = users.LoginFrom(ctx, user, "guess", address)
						cancel()
					}
				})
			}
			time.Sleep(5 * time.Second)
			start := time.Now()
			if _, err := users.LoginFrom(t.Context(), "ann", "a", known); err != nil || time.Since(start) > time.Second {
				t.Errorf("%s: a known client got %v after %v", name, err, time.Since(start))
			}
			for _, address := range []string{"127.0.0.1:1", "127.0.0.2:1"} {
				for user, password := range map[string]string{"ann": "a", "bob": "b"} {
					guessers.Go(func() {
						time.Sleep(seconds*time.Second - time.Since(start) - 6*time.Second) // or the host would be known from now on
						if _, err := users.LoginFrom(t.Context(), user, password, address); err != nil {
							t.Errorf("%s: %s from %s: %v", name, user, address, err)
						}
					})
				}
			}
			time.Sleep(13 * time.Second)
			if guesses := loggedFailures(users, &log); guesses == 0 || guesses > c.perSecond*seconds {
				t.Errorf("%s: %d guesses in %d s", name, guesses, seconds)
			}
			guessers.Wait()
			if lines := strings.Count(log.String(), "\n"); lines > 3 || strings.Contains(log.String(), "guess") {
				t.Errorf("%s: the log is\n%s", name, &log)
			}
		})
	}
}

// loggedFailures adds up the log's counts, and what its next line would have.
func loggedFailures(users *Users, log *bytes.Buffer) int64 {
	users.failures.mu.Lock()
	defer users.failures.mu.Unlock()
	sum := int64(users.failures.count)
	for _, count := range strings.Split(log.String(), "failures=")[1:] {
		var n int64
		_, _ = fmt.Sscan(count, &n)
		sum += n
	}
	return sum
}

func TestACrowdOfGoodLoginsIsNotSlowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		users, start := hashedUsers(t, "right", "ann"), time.Now()
		var clients sync.WaitGroup
		var failed atomic.Int64
		for i := range 500 {
			clients.Go(func() {
				if _, err := users.LoginFrom(t.Context(), "ann", "right", fmt.Sprint("127.0.0.", i%50)); err != nil {
					failed.Add(1)
				}
			})
		}
		if clients.Wait(); failed.Load() > 0 || time.Since(start) > 5*time.Second {
			t.Errorf("%d failed, in %v", failed.Load(), time.Since(start))
		}
	})
}
