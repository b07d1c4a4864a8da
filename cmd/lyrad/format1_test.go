package main_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// format1 returns an agent on a copy of a data directory that the first release
// wrote. Those directories must never be written again: they stand for users' data.
func format1(t *testing.T, name string) *agenttest.Agent {
	a := agenttest.Member(t, name, nil)
	a.Args = append(a.Args, "-cluster-key-file", agenttest.KeyFile(t, "the key of the format 1 directories"))
	noError(t, os.CopyFS(a.Dir, os.DirFS("testdata/format1/"+name)))
	return a
}

func TestFormat1Opens(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := format1(t, "a")
	if status, out := agenttest.New(t, "-check", "-data-dir", a.Dir).Run(); status != 0 {
		t.Fatal(out)
	}
	a.Start()
	if !strings.Contains(a.Log(), "from_format=1 to_format=2") {
		t.Error("the upgrade was not logged")
	}
	shows := func(path string, want ...string) {
		t.Helper()
		got := a.Want(200, "GET", path, "").Body
		for _, text := range want {
			if !strings.Contains(got, text) {
				t.Errorf("%s lacks %s:\n%s", path, text, got)
			}
		}
	}

	// Definitions. An ephemeral mailbox, and what a crash left of an abandoned one, are gone.
	var names []string
	for _, m := range agenttest.Get[struct{ Mailboxes []struct{ Name string } }](a, "/mailbox").Mailboxes {
		names = append(names, m.Name)
	}
	if want := strings.Fields("bound dead idle inbound plain sink source states strict tried"); !slices.Equal(names, want) {
		t.Errorf("the mailboxes are %q", names)
	}
	shows("/mailbox/strict/stats", `"lease":"1m30s","delay":"2s","retention":"876000h0m0s","max_deliveries":1,"dead_letter":"dead",`+
		`"max_messages":7,"max_body_bytes":99,"key_range":{"min":-3,"max":3},"dedup":true,"paused":true,"delete_when_unused":"876000h0m0s"`)
	a.Want(409, "PUT", "/mailbox/strict", "body=unique")

	// Messages, with IDs from before and after a restore.
	a.ComesToHold("plain", "first-era", "\x00\xff\n", "bin", strings.Repeat("large", 400), "last")
	shows("/mailbox/plain/peek", `"59c84020-5400-0000-0003-000000000001"`, `"bf5d0ca4-d400-0000-0003-000000010001"`,
		`"headers":{"text":"v","json":{"n":9007199254740993}}`, `"headers":{"b":"AP8="}`, `"timestamp":"2001-02-03T04:05:06.789+02:00"`,
		`"content_type":"a/b","content_encoding":"gzip","correlation_id":"c","reply_to":"r","type":"t","user_id":"u","app_id":"p","priority":9`)
	if tries := a.Want(200, "GET", "/q/default/tried", "").Header.Get("x-ks-tries"); tries != "4" {
		t.Errorf("tries is %q", tries)
	}
	a.TalkLines("c consume bound --manual-ack", "c ok label event=literal.event line\n")
	a.ComesToHold("dead", "poison", strings.Repeat("in pieces ", 30_000))
	shows("/mailbox/dead/peek", `"lyra-origin":"strict"`, `"body":"cG9pc29u"`)
	shows("/mailbox/:undeliverable/peek", `"lyra-origin":"remote"`, "max_body_bytes is 9")

	// Keys, delays, counts and a lease.
	if got := a.Stats("states"); got != (agenttest.Stats{Ready: 2, Leased: 1, Delayed: 2}) {
		t.Errorf("states holds %+v", got)
	}
	shows("/mailbox/states", `"key":-7`, `"body":"dXJnZW50"`)
	shows("/mailbox/states", `"deliveries":2`, `"body":"bmFja2Vk"`)
	a.Want(200, "DELETE", "/message/bf5d0ca4-d400-0000-0006-000000010001?delivery=1", "")

	// No sequence number or mailbox number is issued again. The last number is only in the log.
	// The start began an era, which has a new tag and lies above every reserved sequence number.
	a.Want(200, "POST", "/mailbox/new", "")
	for name, want := range map[string]string{"plain": "00-0000-0003-00000003", "new": "00-0000-0010-00000003"} {
		if reply := a.Want(200, "PUT", "/mailbox/"+name, "body=x"); !strings.Contains(reply.Body, want) || strings.Contains(reply.Body, "bf5d0ca4-d4") {
			t.Errorf("a new message of %s is %s, want a new tag and ...%s...", name, reply.Body, want)
		}
	}

	// Bindings and exchanges.
	shows("/mailbox/bound/stats", `"topics":["literal.event","news/+"]`)
	a.Want(200, "PUT", "/mailbox/:publish", "correlation_id=news/today&body=news")
	a.ComesToHold("bound", "line", "news")
	shows("/x/running", `"opts":{"parallel":2,"wsize":11}`, `"stopped":false`)
	shows("/x/stopped", `"stopped":true`)
	a.Want(404, "GET", "/x/deleted", "")
	a.Want(200, "PUT", "/q/default/source", "selected", "x-ks-hdr-keep", "1")
	a.ComesToHold("sink", "selected")

	// Peers, routes, outboxes, positions and pauses. b has a message that a stored already.
	shows("/agents", `"id":"b3089af81f4dbf04c3f91688"`, `"id":"3fcbb5b52dc527a82ecf7d81"`, `"state":"left","self":false,"mailboxes":1,"outbox":2`)
	a.Want(202, "PUT", "/mailbox/:publish", "correlation_id=far/away&body=3")
	b := format1(t, "b")
	b.Start()
	if row := b.Sees("a", "left"); row.Outbox != 1 {
		t.Errorf("b sees %+v", row)
	}
	b.Kill()
	b.Args = append(b.Args, "-join", agenttest.Address(a.ClusterPort))
	b.Start()
	agenttest.Drained(a, b)
	b.ComesToHold("remote", "1", "2", "3")
	a.ComesToHold("inbound", "once")
	b.Want(200, "POST", "/mailbox/strict", "")
	if !agenttest.Get[struct{ Paused bool }](b, "/mailbox/strict/stats").Paused {
		t.Error("the pause did not apply to a new mailbox of its name")
	}
}
