package main_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// testdata/format2 has the data directories of three holders, two of them as SIGKILL
// left them. They stand for users' data. TestWriteFormat2 says what is in them.
const (
	format2Dir        = "testdata/format2"
	format2IssuedFile = format2Dir + "/issued.json"
	// format2Backlog is enough messages for some to be in runs.
	format2Backlog = 19_000
	// format2Header is the MessagePack of a header's name, and of a value that JSON cannot hold.
	format2Header = "\xa1h\x91\xc4\x01\xff"
	century       = "876000h0m0s"
)

var (
	format2Large = strings.Repeat("in pieces ", 30_000)
	// format2Mailboxes has the settings of the two mailboxes that hold the same messages.
	format2Mailboxes = map[string]string{
		"local":      `{"idempotency_window":"` + century + `"}`,
		"replicated": `{"idempotency_window":"` + century + `","replicated":true}`,
	}
)

// format2Issued is what clients were told about one of those mailboxes.
type format2Issued struct {
	IDs                 []string
	Receipt, KeyedReply string
}

// format2Members returns the three agents, not yet running, with empty directories.
func format2Members(t *testing.T, host string) []*agenttest.Agent {
	a := agenttest.Member(t, "a", nil)
	a.Host = host
	agents := []*agenttest.Agent{a, agenttest.Member(t, "b", a), agenttest.Member(t, "c", a)}
	key := agenttest.KeyFile(t, "the key of the format 2 directories")
	for _, agent := range agents {
		agent.Host, agent.Args = host, append(agent.Args, "-cluster-key-file", key)
	}
	return agents
}

func copyFormat2(t *testing.T, name, to string) {
	noError(t, os.CopyFS(to, os.DirFS(filepath.Join(format2Dir, name))))
}

func TestFormat2Opens(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes several seconds")
	}
	t.Parallel()
	var issued map[string]format2Issued
	text, err := os.ReadFile(format2IssuedFile)
	noError(t, err)
	noError(t, json.Unmarshal(text, &issued))
	agents := format2Members(t, "127.0.0.1")
	for _, agent := range agents {
		copyFormat2(t, agent.Name, agent.Dir)
		if status, out := agenttest.New(t, "-check", "-data-dir", agent.Dir).Run(); status != 0 {
			t.Fatal(out)
		}
	}
	a, b := agents[0], agents[1]
	startHolders(t, agents)
	for _, agent := range agents {
		if log := agent.Log(); strings.Contains(log, "gone back in time") || strings.Contains(log, "a new holder") {
			t.Errorf("%s did not go on as the holder that it was", agent.Name)
		}
	}

	// An outbox, a position, a pause, a front end's metadata and a backlog.
	agenttest.Drained(agents...)
	b.Want(200, "PUT", "/mailbox/remote", "body=a repeat", "Idempotency-Key", "sent")
	b.ComesToHold("remote", "on its way")
	a.ComesToHold("inbound", "once")
	if !agenttest.Get[struct{ Paused bool }](a, "/mailbox/paused/stats").Paused {
		t.Error("the pause is lost")
	}
	queue := fmt.Sprintf(`{"QueueUrl":"%s/000000000000/tagged"}`, a.URL())
	if tags := a.Want(200, "POST", "/", queue, "X-Amz-Target", "AmazonSQS.ListQueueTags").Body; !strings.Contains(tags, `"team":"blue"`) {
		t.Errorf("the queue's tags are %s", tags)
	}
	if counted, found := a.Stats("backlog").Ready, len(a.Messages("backlog")); counted != format2Backlog || found != counted {
		t.Errorf("the backlog counts %d messages, and holds %d", counted, found)
	}

	wantFormat2Mailbox(t, a, "local", issued["local"])
	a.Stop() // so that b, which was behind, is needed
	wantFormat2Mailbox(t, b, "replicated", issued["replicated"])
}

// startHolders starts agents that know they are holders, and waits until all copies are there.
func startHolders(t *testing.T, agents []*agenttest.Agent) {
	agenttest.StartAll(agents...)
	agenttest.Converge(agents...)
	awaitCopies(t, agents)
}

func awaitCopies(t *testing.T, agents []*agenttest.Agent) {
	for _, a := range agents {
		agenttest.Eventually(t, a.Name+" says that all copies are there", func() bool {
			return agenttest.Get[struct{ Healthy bool }](a, "/replicas").Healthy
		})
	}
}

// wantFormat2Mailbox checks what fillFormat2 has left.
func wantFormat2Mailbox(t *testing.T, a *agenttest.Agent, name string, issued format2Issued) {
	path := "/mailbox/" + name
	if got := a.Stats(name); got != (agenttest.Stats{Ready: 6, Leased: 1, Delayed: 1}) {
		t.Errorf("%s holds %+v", name, got)
	}
	if got := a.Want(200, "PUT", path, "body=a repeat", "Idempotency-Key", "once").Body; got != issued.KeyedReply {
		t.Errorf("a repeat of a put to %s got %s, want %s", name, got, issued.KeyedReply)
	}
	a.Want(200, "PUT", "/mailbox/:publish", "body=news&correlation_id="+name+"/today")
	a.ComesToHold(name, "leased", "blocked", "nacked", "delayed", "urgent", "packed", format2Large, "last", "news")
	for i, m := range a.Messages(name) {
		if old := slices.Index(issued.IDs, m.ID); i < len(issued.IDs) && old != i || i >= len(issued.IDs) && old >= 0 {
			t.Errorf("message %d of %s is %s, and the old IDs are %s", i, name, m.ID, issued.IDs)
		}
	}
	if !strings.Contains(a.Want(200, "GET", path+"/peek", "", "Accept", "application/x-msgpack").Body, format2Header) {
		t.Errorf("a header in %s has lost its bytes", name)
	}

	take := func(want string) {
		t.Helper()
		var got []string
		for _, m := range agenttest.Get[[]agenttest.Message](a, path+"?max=10") {
			got = append(got, fmt.Sprintf("%.7s:%d", m.Body, m.Deliveries))
		}
		if strings.Join(got, ",") != want {
			t.Errorf("%s delivered %q, want %s", name, got, want)
		}
	}
	take("urgent:1,nacked:2,packed:1,in piec:1,last:1,news:1")
	a.Want(200, "DELETE", "/message/"+issued.Receipt, "")
	take("blocked:1")
}

// The kinds are those of mailbox/store/format.go. A new one belongs in the directories too.
func TestFormat2HasEveryKindOfRecord(t *testing.T) {
	dir := t.TempDir()
	copyFormat2(t, "a", dir)
	db, err := pebble.Open(filepath.Join(dir, "db"), &pebble.Options{ReadOnly: true, Logger: testLogger{t}})
	noError(t, err)
	defer func() { noError(t, db.Close()) }()
	iter, err := db.NewIter(nil)
	noError(t, err)
	kinds := map[string]bool{}
	for iter.First(); iter.Valid(); iter.Next() {
		kinds[kindOfRecord(iter.Key())] = true
	}
	noError(t, iter.Close())
	const want = "M0 M1.0 M1.1 M2 M4 M9b M9p M9s a m0 m1.0 m1.1 m2 m3 m4 m5 n p p+ tb tc th tp tr ts v0 v1 v2 ya ye yr yw z"
	if got := strings.Join(slices.Sorted(maps.Keys(kinds)), " "); got != want {
		t.Errorf("the kinds are\n%s, want\n%s", got, want)
	}
}

type testLogger struct{ *testing.T }

func (l testLogger) Infof(format string, args ...any) { l.Logf(format, args...) }

// kindOfRecord is a key without its numbers and names. M stands for the m of a replicated mailbox.
func kindOfRecord(key []byte) string {
	const kindAt, firstPieceLen = 6, 12
	switch key[0] {
	case 'm':
		kind := fmt.Sprint("m", key[kindAt])
		if key[1] >= 0x80 {
			kind = strings.ToUpper(kind)
		}
		switch key[kindAt] {
		case 1:
			return fmt.Sprint(kind, ".", key[len(key)-1])
		case 9:
			return kind + string(key[kindAt+1])
		}
		return kind
	case 'p':
		if len(key) > firstPieceLen {
			return "p+"
		}
	case 'v':
		return fmt.Sprint("v", key[2])
	case 't', 'y':
		return string(key[:2])
	}
	return string(key[:1])
}
