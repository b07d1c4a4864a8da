package access

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	"golang.org/x/crypto/bcrypt"

	"github.com/lyra-mq/lyra/mailbox"
)

func TestPatterns(t *testing.T) {
	for _, c := range []struct {
		pattern, name string
		want          bool
	}{
		{"jobs", "jobs", true}, {"jobs", "jobs2", false}, {"jobs*", "jobs", true}, {"jobs*", "jobs/a/b", true},
		{"jobs*", "myjobs", false}, {"*.in", "a.in", true}, {"*.in", "a.inx", false}, {"a*b*c", "abc", true},
		{"a*a", "a", false}, {"a*b*c", "acb", false}, {"[a]?", "[a]?", true}, {"*", ":default", true}, {"*", ":undeliverable", false},
	} {
		if got := (&User{Put: []string{c.pattern}}).Has(Put, c.name); got != c.want {
			t.Errorf("%q on %q: %v", c.pattern, c.name, got)
		}
	}
}

func hashedUsers(t *testing.T, password string, names ...string) *Users {
	hash, _ := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	var list []User
	for _, name := range names {
		list = append(list, User{Name: name, PasswordHash: string(hash)})
	}
	users, err := NewUsers(list)
	if err != nil {
		t.Fatal(err)
	}
	return users
}

func TestOnlyTheRightPasswordIsRemembered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		right := strings.Repeat("p", maxHashed)
		users := hashedUsers(t, right, "ann")
		for _, login := range [][2]string{{"ann", right + "more"}, {"ann", "wrong"}, {"ann", ""}, {"bob", right}, {"", ""}} {
			if _, err := users.Login(t.Context(), login[0], login[1]); !errors.Is(err, mailbox.ErrUnauthenticated) {
				t.Errorf("%q: %v", login, err)
			}
		}
		if _, err := users.Login(t.Context(), "ann", right); err != nil {
			t.Fatal(err)
		}
		// From now on no login needs a hash, so none waits for one.
		users.hashing = nil
		if _, err := users.Login(t.Context(), "ann", right); err != nil {
			t.Error(err)
		}
		if _, err := users.Login(t.Context(), "ann", "wrong"); !errors.Is(err, mailbox.ErrUnauthenticated) {
			t.Error(err)
		}
	})
}

func TestGuessesAtOneUserDoNotHoldUpAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		users := hashedUsers(t, "right", "ann", "bob")
		users.account("ann").turn <- struct{}{} // a guess that is being hashed
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		for range 100 {
			go func() { _, _ = users.Login(ctx, "ann", "guess") }()
		}
		synctest.Wait()
		if _, err := users.Login(t.Context(), "bob", "right"); err != nil {
			t.Error(err)
		}
	})
}

func TestBadUsers(t *testing.T) {
	for _, u := range []User{{Name: "a"}, {Name: "a:b", Password: "p"}, {Name: "a", Password: "p", PasswordHash: "h"}, {Name: "a", PasswordHash: "plain"}} {
		if _, err := NewUsers([]User{u}); err == nil {
			t.Errorf("%+v was accepted", u)
		}
	}
}

func TestARefusalNamesOnlyWhatTheUserMayNotDo(t *testing.T) {
	worker := &User{Name: "w", Consume: []string{"jobs"}}
	for name, want := range map[string]string{
		"jobs":  `user "w" may consume from "jobs", but not manage it, which needs the take right`,
		"other": `user "w" may not take from or manage "other"`,
	} {
		if err := worker.Check(Take, name); !errors.Is(err, mailbox.ErrForbidden) || !strings.HasSuffix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
