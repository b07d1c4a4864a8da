package taskflux_test

import (
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

const dequeueQ = `"CD" 01 "q" 00000000`

func record(body string) string { return `"cd" 01 0000000000000000 s"` + body + `"` }

// putAll puts messages into the queue q. Each is in the group of its first letter.
func putAll(t *testing.T, session *routing.Session, bodies ...string) []mailbox.ID {
	t.Helper()
	put := routing.Put{Mailbox: "q", Create: true}
	for _, body := range bodies {
		put.Messages = append(put.Messages, &mailbox.Message{Group: body[:1], Body: []byte(body)})
	}
	receipt, err := session.Put(t.Context(), put)
	check(t, err)
	return receipt.IDs
}

func TestAGroupIsDeliveredInOrderAndOneAtATime(t *testing.T) {
	a := start(t, setup{})
	putAll(t, a.session(), "a1", "a2", "b1")
	first, second := a.connect(), a.connect()
	first.do(dequeueQ, record("a1"))
	second.do(dequeueQ+` "K"`, record("b1")+` "k"`)
	second.do(dequeueQ, `"cd" 00`)
	first.do(`"N"`, `"k"`)
	first.do(dequeueQ, record("a1"))
	second.send(`"CD" 01 "q" ffffffff`)
	a.awaitWaiters("q", 1)
	first.do(`"K"`, `"k"`)
	second.want(record("a2"))
}

func TestAStaleNackSparesALaterLeaseOfTheSameNumber(t *testing.T) {
	a := start(t, setup{})
	id := putAll(t, a.session(), "x")[0]
	first, second := a.connect(), a.connect()
	first.do(dequeueQ, record("x"))
	check(t, a.session().Settle(t.Context(), mailbox.Settlement{ID: id, Verb: mailbox.Return}))
	second.do(dequeueQ, record("x"))
	first.do(`"N"`, `"k"`)
	first.do(dequeueQ, `"cd" 00`)
}

func TestAWorkerConsumesAndManagesNothing(t *testing.T) {
	a := start(t, setup{users: []access.User{
		{Name: "root", Password: "secret", Admin: true}, {Name: "worker", Password: "secret", Consume: []string{"q"}},
	}})
	root, err := a.router.Open(t.Context(), routing.Login{User: "root", Password: "secret"})
	check(t, err)
	putAll(t, root, "x")
	c := a.dial()
	c.do(`"AP" s"worker" s"secret" "B" 00000001 00000000 00000000`, `"a" 01 "b" 01`)
	c.do(`"CC" 01 "q"`, `"cc" 00000001`)
	c.do(dequeueQ+` "N"`, record("x")+` "k"`)
	c.do(dequeueQ+` "K"`, record("x")+` "k"`)
	c.do(`"CC" 01 "q"`, `"cc" 00000000`)
	c.do(`"CR" 01 "q"`, `"cx" 00000000`)
	_, err = root.Stats("q")
	check(t, err)
}
