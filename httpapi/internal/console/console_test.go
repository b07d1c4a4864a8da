package console_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp/kb"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

func serve(t *testing.T) *webtest.Server {
	return webtest.Serve(t, agent(t, routing.Config{Name: "here"}))
}

func message(body string) string {
	return `{"body":"` + base64.StdEncoding.EncodeToString([]byte(body)) + `"}`
}

func TestFiles(t *testing.T) {
	s := serve(t)
	for path, contentType := range map[string]string{
		"/": "text/html", "/console/main.js": "text/javascript", "/console/style.css": "text/css", "/console/icon.svg": "image/svg+xml",
	} {
		h := s.Want(200, "GET", path, "").Header
		if !strings.HasPrefix(h.Get("Content-Type"), contentType) || !strings.HasPrefix(h.Get("Content-Security-Policy"), "default-src 'none';") {
			t.Errorf("%s: %v", path, h)
		}
	}
	for _, name := range []string{"absent.js", "..%2Fconsole.go", "%2E"} {
		s.Want(404, "GET", "/console/"+name, "")
	}
}

func TestFirstVisitByKeyboard(t *testing.T) {
	s := serve(t)
	p := open(t, s.URL)
	p.see(".empty", "curl -X POST "+s.URL+"/mailbox/jobs")
	p.see("#agent", "here")
	p.screenshot("empty")

	p.keys("\t\r")
	p.see("dialog", "New mailbox")
	p.keys("a b\r")
	p.see("dialog", "holds a space")
	p.keys("\b\b/b\r")
	p.see("h1", "a/b")
	p.see("main", "No messages.")

	p.keys("\t\r")
	p.see("dialog", "Put a test message")
	p.keys("1+1 é\ttext/plain\t\t{\"n\":1}")
	p.screenshot("put")
	p.keys("\r")
	p.see("[aria-label=Messages]", "ready 1+1 é")
	p.see(".tiles", "Ready 1")
	p.until(`document.activeElement.textContent === 'Put a message'`)
	if got := s.Want(200, "GET", "/mailbox/a%2Fb", "").Body; !strings.Contains(got, `"headers":{"n":1},"content_type":"text/plain","deliveries":1`) {
		t.Errorf("the message is %s", got)
	}
}

func TestOperatingAMailbox(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	s := serve(t)
	s.Want(200, "POST", "/mailbox/dead", "")
	s.Want(200, "POST", "/mailbox/jobs", `{"lease":"30s","max_deliveries":1,"dead_letter":"dead","key_range":[0,9223372036854775807]}`)
	s.Want(200, "PUT", "/mailbox/jobs", message("poison"))
	s.Want(200, "GET", "/mailbox/jobs?lease=1ms", "")
	s.Want(200, "GET", "/mailbox/dead?wait=20s&lease=1ms", "")
	p := open(t, s.URL+"/#mailboxes?name=jobs")
	p.see("#settings", "lease 30s max_deliveries 1 dead_letter dead key_range 0 to 9223372036854775807")

	p.press("Pause")
	p.see("h1", "paused")
	polled := make(chan int, 1)
	go func() {
		defer close(polled)
		polled <- s.Do("GET", "/mailbox/jobs?wait=1m", "").Status
	}()
	p.see("[aria-label=Waiters]", "http 127.0.0.1:")

	p.press("dead")
	p.see("[aria-label=Messages]", "poison")
	p.see(".tiles", "Ready 1")
	p.press("Redrive")
	p.press("Redrive")
	p.see("#toast", "Sent back 1 message.")

	p.press("Mailboxes")
	p.press("jobs")
	p.see("[aria-label=Messages]", "ready poison")
	p.screenshot("mailbox")
	p.press("Resume")
	if status := <-polled; status != 200 {
		t.Errorf("the waiter got %d", status)
	}

	// Enter alone must not purge.
	p.press("Purge")
	p.see("dialog", "cannot be undone")
	p.keys("\r")
	p.until(`!document.querySelector('dialog')`)
	p.press("Purge")
	p.press("Purge")
	p.see("#toast", "Purged 1 message.")
	p.see("main", "No messages.")

	s.Want(200, "DELETE", "/mailbox/jobs", "")
	p.see("main", `"jobs" is not declared`)
}

func TestNamesAndBodiesStayText(t *testing.T) {
	const markup = `<img/src=x/onerror="alert(1)">?a=%41&b#c`
	s := serve(t)
	path := "/mailbox/" + url.PathEscape(markup)
	s.Want(200, "POST", path, "")
	s.Want(200, "PUT", path, fmt.Sprintf(`{"type":%q,"headers":{%[1]q:18446744073709551615},%s`, markup, message(markup)[1:]))
	s.Want(200, "PUT", path, "["+message("\x00\xff")+","+message("a"+strings.Repeat("é", 1<<20))+strings.Repeat(","+message("last"), 10)+"]")
	p := open(t, s.URL)
	p.press(markup)
	p.see("h1", markup)
	p.see("[aria-label=Messages]", "ready "+markup)
	p.see("[aria-label=Messages]", "00 ff")
	p.see("[aria-label=Messages]", "éé… 2 MiB")

	p.press(p.eval(`document.querySelector('button.link').textContent`))
	p.see("dialog", "type "+markup)
	p.see("dialog", "18446744073709551615")
	p.see("dialog pre", markup)
	p.screenshot("message")
	if n := p.eval(`document.querySelectorAll('main img, dialog img').length`); n != "0" {
		t.Errorf("%s images were made from text", n)
	}
	p.keys(kb.Escape)
	p.press("Next")
	p.until(`document.querySelectorAll('button.link').length === 3`)
	if stats := s.Want(200, "GET", path+"/stats", "").Body; !strings.Contains(stats, `"takes":0`) {
		t.Errorf("looking took messages: %s", stats)
	}
}

// To a browser, /mailbox/./stats is /mailbox/stats.
func TestDotNamesTakeNothing(t *testing.T) {
	s := serve(t)
	s.Want(200, "POST", "/mailbox/%2E", "")
	s.Want(200, "POST", "/mailbox/stats", "")
	s.Want(200, "PUT", "/mailbox/stats", "{}")
	p := open(t, s.URL)
	p.press(".")
	p.see("main", "A browser cannot address")
	s.Want(200, "GET", "/mailbox/stats", "")
}

func TestChartsFollowTheAgent(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	var down atomic.Bool
	handler := agent(t, routing.Config{})
	s := webtest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if down.Load() {
			panic(http.ErrAbortHandler)
		}
		handler.ServeHTTP(w, r)
	}))
	s.Want(200, "POST", "/mailbox/jobs", "")
	p := open(t, s.URL)
	p.see(".legend", "ready 0")
	p.until(`(document.querySelector('tbody a')?.focus(), document.activeElement.textContent === 'jobs')`)

	s.Want(200, "POST", "/mailbox/first", "")
	s.Want(200, "PUT", "/mailbox/jobs", "["+strings.Repeat("{},", 99)+"{}]")
	p.see(".legend", "ready 100")
	p.see("tbody", "jobs 100")
	p.until(`document.querySelector('g[data-tone=ready] polyline').points.length > 2`)
	p.until(`/peaking at [1-9]/.test(document.querySelector('svg[aria-label^=puts]').ariaLabel)`)
	if focused := p.eval(`document.activeElement.textContent`); focused != "jobs" {
		t.Errorf("a refresh moved the focus to %.40q", focused)
	}

	for scheme, dark := range map[string]bool{"light": false, "dark": true} {
		p.prefer(scheme)
		p.until(`(red => red(document.documentElement, 'backgroundColor') < red(document.body, 'color'))`+
			`((e, property) => Number(getComputedStyle(e)[property].match(/\d+/)[0])) === %t`, dark)
	}

	down.Store(true)
	p.see("#error-banner", "does not answer")
	down.Store(false)
	p.until(`document.querySelector('#error-banner').hidden`)
}

func TestTenThousandMailboxes(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	router := webtest.Router(t, routing.Config{})
	session, err := router.Open(t.Context(), routing.Login{})
	if err != nil {
		t.Fatal(err)
	}
	pipeline := session.Pipeline()
	for i := range 10_000 {
		if _, err := pipeline.Declare(fmt.Sprintf("m%04d", i), mailbox.Settings{}); err != nil {
			t.Fatal(err)
		}
	}
	s := webtest.Serve(t, httpapi.New(httpapi.Config{Router: router}))
	s.Want(200, "PUT", "/mailbox/m7777", "[{},{}]")

	p := open(t, s.URL)
	p.see("#summary", "1–50 of 10,000")
	p.see(".tiles", "Ready 2")
	p.press("Next")
	p.see("tbody tr:first-child", "m0050")
	p.see("#summary", "51–100 of 10,000")
	p.slash()
	p.keys("m999")
	p.see("#summary", "1–10 of 10")
	p.keys("x")
	p.see("main", "No name contains “m999x”.")
	p.keys("\b\b\b\b\b\t\t" + kb.ArrowDown)
	p.see("tbody tr:first-child", "m7777 2")
	p.see("#summary", "Top 50 of 10,000")
	p.slash()
	p.keys(":undel\t ")
	p.see("tbody", ":undeliverable")
}

func TestBehindBasicAuth(t *testing.T) {
	users, err := access.NewUsers([]access.User{
		{Name: "root", Password: "secret", Admin: true}, {Name: "producer", Password: "secret", Put: []string{"jobs"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	s := webtest.Serve(t, agent(t, routing.Config{Users: users}))
	s.Want(401, "GET", "/", "")
	s.Want(401, "GET", "/console/main.js", "")
	for _, name := range []string{"jobs", "payroll"} {
		s.Want(200, "POST", "/mailbox/"+name, "", "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("root:secret")))
	}

	p := open(t, strings.Replace(s.URL, "//", "//producer:secret@", 1))
	p.see("#summary", "1–1 of 1")
	p.press("jobs")
	p.see("main", `"producer" may not take`)
	p.press("Put a message")
	p.press("Put")
	p.see(".tiles", "Ready 1")
	p.press("Pause")
	p.see("#toast", "forbidden")
}
