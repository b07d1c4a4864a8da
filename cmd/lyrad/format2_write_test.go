package main_test

import (
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

var writeFormat2 = flag.Bool("write-format2", false, "replace testdata/format2; never once that format is released")

// TestWriteFormat2 is how the directories that TestFormat2Opens reads were made.
func TestWriteFormat2(t *testing.T) {
	if !*writeFormat2 {
		t.Skip("it needs -write-format2")
	}
	// The agents will look for each other at their old addresses, so no other test may use this one.
	agents := format2Members(t, "127.0.2.2")
	a, b, c := agents[0], agents[1], agents[2]
	a.Start()
	backup := tempFile(t, "backup.tar", a.Want(200, "GET", "/backup", "").Body)
	a.Stop()
	noError(t, os.RemoveAll(a.Dir))
	if status, out := agenttest.New(t, "-restore", backup, "-data-dir", a.Dir).Run(); status != 0 {
		t.Fatal(out)
	}
	agenttest.StartAll(agents...)
	agenttest.Converge(agents...)
	a.Want(200, "PUT", "/replicas", `{"agents":["a","b","c"]}`)

	issued := map[string]format2Issued{}
	for name, settings := range format2Mailboxes {
		issued[name] = fillFormat2(a, name, settings)
	}
	a.Want(200, "POST", "/mailbox/backlog", "")
	for range format2Backlog / 1000 {
		a.Want(200, "PUT", "/mailbox/backlog", "["+strings.Repeat("{},", 999)+"{}]")
	}
	a.Want(200, "POST", "/mailbox/paused", `{"paused":true}`)
	a.Want(200, "POST", "/", `{"QueueName":"tagged","tags":{"team":"blue"}}`, "X-Amz-Target", "AmazonSQS.CreateQueue")
	a.Want(200, "POST", "/mailbox/inbound", "")
	b.Want(200, "POST", "/mailbox/remote", "")
	agenttest.Converge(agents...)
	b.Accept("PUT", "/mailbox/inbound", "body=once")
	agenttest.Drained(agents...)

	// A restart moves all that into tables. What follows is only in the logs, and b lacks it.
	for _, agent := range agents {
		agent.Stop()
	}
	startHolders(t, agents)
	b.Stop()
	a.Sees("b", "left")
	a.Want(202, "PUT", "/mailbox/remote?group=g", "body=on its way", "Idempotency-Key", "sent")
	for name := range format2Mailboxes {
		c.Want(200, "PUT", "/mailbox/"+name, "body=last")
	}
	a.Kill()
	c.Kill()

	noError(t, os.RemoveAll(format2Dir))
	for _, agent := range agents {
		noError(t, os.CopyFS(filepath.Join(format2Dir, agent.Name), os.DirFS(agent.Dir)))
	}
	text, err := json.MarshalIndent(issued, "", "\t")
	noError(t, err)
	noError(t, os.WriteFile(format2IssuedFile, append(text, '\n'), 0o600))
}

// fillFormat2 declares a mailbox, and leaves a message in each state.
func fillFormat2(a *agenttest.Agent, name, settings string) (issued format2Issued) {
	path := "/mailbox/" + name
	take := func() string {
		return agenttest.Get[struct{ Receipt string }](a, path+"?lease="+century).Receipt
	}
	a.Want(200, "POST", path, settings)
	a.Want(200, "PUT", "/mailbox/:subscribe", "reply_to="+name+"&correlation_id="+name+"/%2B")

	issued.KeyedReply = a.Want(200, "PUT", path, "body=acked", "Idempotency-Key", "once").Body
	a.Want(200, "DELETE", "/message/"+take(), "")
	a.Want(200, "PUT", path+"?group=g", "body=leased")
	issued.Receipt = take()
	a.Want(200, "PATCH", "/message/"+issued.Receipt+"?lease="+century, "") // which writes the lease down
	a.Want(200, "PUT", path+"?group=g", "body=blocked")
	a.Want(200, "PUT", path, "body=nacked")
	a.Want(200, "PUT", "/message/"+take()+"?reason=why", "")
	a.Want(200, "PUT", path+"?delay="+century, "body=delayed")
	a.Want(200, "PUT", path+"?key=-7", "body=urgent")
	a.Want(200, "PUT", path, "\x82\xa4body\xa6packed\xa7headers\x81"+format2Header, "Content-Type", "application/msgpack")
	a.Want(200, "PUT", path+"?encoding=raw", format2Large)
	for _, m := range a.Messages(name) {
		issued.IDs = append(issued.IDs, m.ID)
	}
	return issued
}
