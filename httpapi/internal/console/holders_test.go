package console_test

import (
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

// toggle works a dialog's checkbox from the keyboard. It is found by the start of its label.
func (p tab) toggle(label string) {
	p.t.Helper()
	p.until(`(e => (e?.focus(), e === document.activeElement))(%s.find(e => e.textContent.startsWith(%q))?.control)`, visible("dialog label"), label)
	p.keys(" ")
}

func TestReplicatingWithOneHolder(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	const pattern = `<b>eu</b>*`
	s := serve(t)
	s.Want(200, "POST", "/mailbox/inbox", "")
	s.Want(200, "PUT", "/mailbox/inbox?encoding=raw", "kept")
	p := open(t, s.URL)
	p.press("New mailbox")
	p.keys("jobs")
	p.toggle("replicated")
	p.press("Declare")
	p.see("dialog .problem", "lyra replicas set")
	p.screenshot("declare")
	p.press("Cancel")

	p.press("Holders")
	p.see(".empty", "no holders yet")
	p.screenshot("no-holders")
	p.press("Choose holders")
	p.press("Save")
	p.see("dialog .problem", "name three or more holders, or one")
	p.toggle("here")
	p.fill("mailboxes", " orders*  "+pattern)
	p.press("Save")
	p.see("h1", "healthy")
	p.see("[aria-label=Holders]", "here alive 32 32 0")
	p.see("#patterns", "orders* "+pattern)

	p.press("Mailboxes")
	p.press("New mailbox")
	p.keys("jobs")
	p.toggle("replicated")
	p.press("Declare")
	p.see("#copies", "Leader here · Copies on here")

	p.press("Mailboxes")
	p.see("tbody tr:last-child", "jobsreplicated")
	p.press("inbox")
	p.see("main", "Since the agent started")
	p.see("[aria-label=Messages]", "kept")
	oldID := p.eval(`document.querySelector('button.link').textContent`)
	p.press("Edit")
	p.toggle("replicated")
	p.press("Save")
	p.see("#copies", "Leader here")
	p.see("main", "Since its leader changed")
	p.until(`!document.querySelector('main').textContent.includes(%q)`, oldID)
	p.press("Edit")
	p.until(`document.querySelector('dialog [name=replicated]:checked:disabled') !== null`)
	if body := s.Want(200, "GET", "/mailbox/inbox?encoding=raw&wait=20s", "").Body; body != "kept" {
		t.Errorf("the converted mailbox holds %q", body)
	}
}

func TestHoldersThatStop(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts three agents")
	}
	place := onLoopback(t)
	s := webtest.Serve(t, agent(t, routing.Config{Name: "north", Cluster: place}))
	stopSouth, stopWest := startOtherAgent(t, "south", place.Gossip), startOtherAgent(t, "west", place.Gossip)
	webtest.Eventually(t, "all three agents are alive", func() bool {
		return strings.Count(s.Want(200, "GET", "/agents", "").Body, `"alive"`) == 3
	})
	p := open(t, s.URL+"/#holders")
	p.press("Choose holders")
	for _, name := range []string{"north", "south", "west"} {
		p.toggle(name)
	}
	p.fill("mailboxes", "jobs*")
	p.screenshot("choose-holders")
	p.press("Save")
	p.see("h1", "healthy")
	p.see("[aria-label=Holders]", "west alive 32")
	p.screenshot("holders")
	s.Want(200, "POST", "/mailbox/jobs", "")
	s.Want(200, "PUT", "/mailbox/jobs?encoding=raw", `{"photo":7}`)

	stopWest()
	p.see("h1", "degraded")
	p.see(".tiles", "Without a leader 0 Copies missing 32")
	p.screenshot("holders-degraded")
	p.press("Mailboxes")
	p.press("jobs")
	p.until(`/^Leader (north|south) · Copies on north, south, west(left|dead) /.test(document.querySelector('#copies')?.textContent)`)
	p.see("[aria-label=Messages]", `{"photo":7}`)
	p.screenshot("replicated-mailbox")

	stopSouth()
	p.press("All holders")
	p.see("h1", "unavailable")
	p.see(".tiles", "Without a leader 32")
	p.press("Mailboxes")
	p.see("[aria-label=Mailboxes]", "no leader ? ? ?")
	p.screenshot("no-leader")
}
