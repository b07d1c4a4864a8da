package console_test

import (
	"strings"
	"testing"
)

func TestExchanges(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	s := serve(t)
	p := open(t, s.URL+"/#exchanges")
	p.see(".empty", "No exchanges")
	_, suggested, _ := strings.Cut(p.eval(`document.querySelector('.empty pre').textContent`), "-d ")
	s.Want(201, "PUT", "/x/fanout", strings.Trim(suggested, "'"), "Content-Type", "application/json")
	s.Want(201, "PUT", "/x/sorter", `{"src":{"ns":"shop","queue":"in"},"dst":[{"ns":"shop","queue":"bold","selector":"env => env.msg.hdrs.tag.includes('<b>')"}]}`,
		"Content-Type", "application/json")
	p.see("tbody", "fanout running orders billing audit")
	p.see("tbody", "sorter running shop/in shop/bold env => env.msg.hdrs.tag.includes('<b>')")
	s.Want(200, "POST", "/mailbox/shop%2Fin", "")
	s.Want(200, "PUT", "/mailbox/shop%2Fin", "{}")
	p.see("tbody", "1 selector failure")
	p.press("Stop")
	p.see("tbody", "sorter stopped")
	p.screenshot("exchanges")
	p.keys("\r") // the button that took its place has the focus
	p.see("tbody", "sorter running")
}
