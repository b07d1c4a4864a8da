package console_test

import (
	"encoding/json"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

// fill replaces the text of a dialog's field from the keyboard.
func (p tab) fill(name, text string) {
	p.t.Helper()
	p.until(`(e => (e?.focus(), e?.select(), e === document.activeElement))(document.querySelector('dialog [name=%s]'))`, name)
	p.keys("\b" + text)
}

func TestEditingSettings(t *testing.T) {
	s := serve(t)
	s.Want(200, "POST", "/mailbox/dead", "")
	s.Want(200, "POST", "/mailbox/jobs", `{"delay":"10s","max_messages":9223372036854775807}`)
	p := open(t, s.URL+"/#mailboxes?name=jobs")
	p.press("Edit")
	p.fill("max_deliveries", "three")
	p.keys("\r")
	p.see("dialog", "max_deliveries must be a whole number")
	p.screenshot("settings")

	s.Want(200, "PATCH", "/mailbox/jobs", `{"lease":"42s"}`) // The dialog must not undo this.
	p.fill("max_deliveries", "3")
	p.fill("dead_letter", "dead")
	p.fill("delay", "")
	p.fill("retention", "7d")
	p.fill("key_range", "-1 to 9223372036854775806")
	p.keys("\t ")
	p.press("Save")
	p.see("#toast", "Saved")
	p.see("#settings", "lease 42s retention 168h0m0s max_deliveries 3 dead_letter dead max_messages 9223372036854775807 "+
		"key_range -1 to 9223372036854775806 dedup true")
}

func TestAbandoningAMailbox(t *testing.T) {
	s := serve(t)
	s.Want(200, "POST", "/mailbox/dead", "")
	s.Want(200, "POST", "/mailbox/jobs", `{"max_deliveries":1,"dead_letter":"dead"}`)
	p := open(t, s.URL+"/#mailboxes?name=jobs")
	p.press("Abandon")
	p.see("dialog", "cannot be undone")
	p.screenshot("abandon")
	p.keys("\r") // Enter alone must not abandon.
	p.until(`!document.querySelector('dialog')`)
	s.Want(200, "GET", "/mailbox/jobs/stats", "")
	p.press("Abandon")
	p.press("Abandon")
	p.see("#toast", "Abandoned jobs.")
	p.see("#summary", "1–1 of 1")
	s.Want(404, "GET", "/mailbox/jobs/stats", "")
}

func TestSingleDeadLetters(t *testing.T) {
	const reason = `exit status 1: <img src=x onerror="alert(1)"> is not a photo`
	s := serve(t)
	s.Want(200, "POST", "/mailbox/dead", "")
	s.Want(200, "POST", "/mailbox/jobs", `{"max_deliveries":2,"dead_letter":"dead"}`)
	for _, body := range []string{`{"photo":7}`, `{"photo":8}`} {
		s.Want(200, "PUT", "/mailbox/jobs?encoding=raw", body)
		for range 2 {
			receipt := s.Want(200, "GET", "/mailbox/jobs?encoding=raw", "").Header.Get("Lyra-Receipt")
			s.Want(200, "PUT", "/message/"+receipt+"?reason="+url.QueryEscape(reason), "")
		}
	}
	webtest.Eventually(t, "both are dead letters", func() bool {
		var letters []json.RawMessage
		return json.Unmarshal([]byte(s.Want(200, "GET", "/mailbox/dead/peek", "").Body), &letters) == nil && len(letters) == 2
	})
	s.Want(200, "PUT", "/mailbox/dead?encoding=raw&delay=1h", "later")

	p := open(t, s.URL+"/#mailboxes?name=dead")
	p.see("[aria-label=Messages]", `{"photo":7} From jobs after 2 deliveries: `+reason)
	p.see("[aria-label=Messages]", "delayed until 2")
	p.screenshot("dead-letters")
	p.press(p.eval(`document.querySelector('button.link').textContent`))
	p.see("dialog .cause", reason)
	p.screenshot("dead-letter")
	p.press("Close")

	// press finds the last button of a name: that of the last row which has one.
	p.press("Remove")
	p.see("dialog", "Remove the message?")
	p.screenshot("remove")
	p.press("Remove")
	p.see("#toast", "Removed 1 message.")
	p.press("Redrive")
	p.see("dialog", "Redrive the message?")
	p.screenshot("redrive")
	p.press("Redrive")
	p.see("#toast", "Sent back 1 message.")
	p.until(`document.querySelectorAll('button.link').length === 1`)
	p.see("[aria-label=Messages]", `{"photo":7}`)
	if back := s.Want(200, "GET", "/mailbox/jobs?encoding=raw", "").Body; back != `{"photo":8}` {
		t.Errorf("jobs got %s", back)
	}
}

// The proxy acts as nginx does by default, and sends the agent's own address as Host.
// It drops Sec-Fetch-Site, which a browser sends to loopback but not to a plain public address.
func TestBehindAProxy(t *testing.T) {
	var target atomic.Pointer[url.URL]
	proxy := webtest.Serve(t, http.StripPrefix("/mq", &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(target.Load())
		r.Out.Header.Del("Sec-Fetch-Site")
	}}))
	page := proxy.URL + "/mq/"
	router := webtest.Router(t, routing.Config{})
	serveAt := func(public *url.URL) *webtest.Server {
		s := webtest.Serve(t, httpapi.New(httpapi.Config{Router: router, PublicURL: public}))
		target.Store(&url.URL{Scheme: "http", Host: s.Listener.Addr().String()})
		return s
	}

	serveAt(nil)
	if text := proxy.Want(200, "GET", "/mq/", "").Body; !strings.Contains(text, "-public-url") {
		t.Errorf("without its scripts, the page says %s", text)
	}
	p := open(t, proxy.URL+"/mq/health")
	p.eval(`location.assign(%q)`, page)
	p.see("h1", "Lyra refused this request")
	p.screenshot("refused")

	s := serveAt(&url.URL{Scheme: "http", Host: proxy.Listener.Addr().String(), Path: "/mq/"})
	s.Want(200, "POST", "/mailbox/jobs", "")
	p = open(t, page)
	p.press("jobs")
	p.press("Pause")
	p.see("h1", "paused")
}
