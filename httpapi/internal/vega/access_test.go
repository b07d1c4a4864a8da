package vega_test

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/vega"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

func as(user string) []string {
	return []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":secret"))}
}

// guarded is the whole HTTP port, with one leased and one ready message in the mailbox m.
type guarded struct {
	*webtest.Server
	// requests has one well-formed request for each route.
	requests []web.Route
}

func serveGuarded(t *testing.T, users ...access.User) guarded {
	accounts, err := access.NewUsers(users)
	if err != nil {
		t.Fatal(err)
	}
	router := webtest.Router(t, routing.Config{Users: accounts})
	g := guarded{Server: webtest.Serve(t, httpapi.New(httpapi.Config{Router: router}))}
	g.Want(200, "POST", "/mailbox/m", "", as("root")...)
	g.Want(200, "PUT", "/mailbox/m", "[{},{}]", as("root")...)
	var leased struct {
		ID string `json:"message_id"`
	}
	if err := json.Unmarshal([]byte(g.Want(200, "GET", "/mailbox/m", "", as("root")...).Body), &leased); err != nil {
		t.Fatal(err)
	}
	mux := web.NewMux(router, web.Options{})
	vega.Register(mux, false)
	for _, r := range mux.Routes() {
		if r.Method == "PATCH" && strings.HasPrefix(r.Path, "/message") {
			r.Path += "?lease=0"
		}
		r.Path = strings.NewReplacer(":name", "m", ":id", leased.ID).Replace(r.Path)
		g.requests = append(g.requests, r)
	}

	before := g.Want(200, "GET", "/mailbox/m/peek", "", as("root")...).Body
	t.Cleanup(func() {
		if after := g.Want(200, "GET", "/mailbox/m/peek", "", as("root")...).Body; after != before {
			t.Errorf("the messages were %s and are %s", before, after)
		}
	})
	return g
}

var users = []access.User{
	{Name: "root", Password: "secret", Admin: true},
	{Name: "stranger", Password: "secret", Put: []string{"own*"}, Take: []string{"own*"}},
	{Name: "producer", Password: "secret", Put: []string{"*"}},
	{Name: "worker", Password: "secret", Take: []string{"*"}},
}

func TestEveryRouteNeedsALogin(t *testing.T) {
	t.Parallel()
	g := serveGuarded(t, users...)
	g.Want(200, "GET", "/health", "")
	for _, r := range append(g.requests, web.Route{Method: "GET", Path: "/"}, web.Route{Method: "GET", Path: "/no/such/route"}) {
		if reply := g.Want(401, r.Method, r.Path, "{}"); !strings.HasPrefix(reply.Header.Get("WWW-Authenticate"), "Basic ") {
			t.Errorf("%v has no challenge", r)
		}
	}
	g.Want(401, "GET", "/mailbox/m", "", as("nobody")...)
	g.Want(401, "GET", "/mailbox/m", "", "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("root:wrong")))
}

func TestEveryRouteChecksRights(t *testing.T) {
	t.Parallel()
	g := serveGuarded(t, users...)
	for _, r := range g.requests {
		switch r.Method + " " + r.Path {
		case "GET /agents", "GET /replicas":
			g.Want(200, r.Method, r.Path, "", as("stranger")...)
		case "GET /mailbox", "GET /mailboxes":
			list := g.Want(200, r.Method, r.Path+"?system=1&sum=1", "", as("stranger")...).Body
			if !strings.HasPrefix(list, `{"mailboxes":[],"total":0,"sum":{"ready":0,`) {
				t.Errorf("a stranger sees %s", list)
			}
		case "POST /mailbox/m", "PUT /mailbox/m", "GET /mailbox/m/stats":
			g.Want(403, r.Method, r.Path, "{}", as("stranger")...)
		default:
			g.Want(403, r.Method, r.Path, "{}", as("stranger")...)
			g.Want(403, r.Method, r.Path, "{}", as("producer")...)
		}
	}
	g.Want(403, "PUT", "/mailbox/m", "{}", as("worker")...)
	g.Want(200, "POST", "/mailbox/m", `{"dedup":false}`, as("producer")...)
	g.Want(403, "POST", "/mailbox/m", `{"dedup":true}`, as("producer")...)

	g.Want(200, "POST", "/mailbox/own", "", as("stranger")...)
	g.Want(200, "PUT", "/mailbox/own", "{}", as("producer")...)
	g.Want(200, "GET", "/mailbox/own", "", as("worker")...)

	// Nor is there a way round.
	g.Want(403, "PATCH", "/mailbox/own", `{"max_deliveries":1,"dead_letter":"m"}`, as("stranger")...)
	g.Want(403, "PUT", "/mailbox/:subscribe", `{"reply_to":"own","correlation_id":"#"}`, as("stranger")...)
	g.Want(403, "PUT", "/mailbox/:subscribe", `{"reply_to":"m","correlation_id":"own"}`, as("stranger")...)
	g.Want(403, "PUT", "/mailbox/:publish", `{"correlation_id":"m"}`, as("stranger")...)
	g.Want(403, "GET", "/mailbox/:undeliverable/peek", "", as("worker")...)
}

func TestOtherSitesAreRefused(t *testing.T) {
	t.Parallel()
	g := serveGuarded(t)
	for _, r := range g.requests {
		g.Want(403, r.Method, r.Path, "{}", "Sec-Fetch-Site", "cross-site")
		g.Want(403, r.Method, r.Path, "{}", "Sec-Fetch-Site", "same-site")
		g.Want(403, r.Method, r.Path, "{}", "Origin", "http://localhost:1")
		g.Want(403, r.Method, r.Path, "{}", "Origin", "null")
		g.Want(403, r.Method, r.Path, "{}", "Referer", "https://example.test/page")
		g.Want(403, r.Method, r.Path, "{}", "Host", "example.test")
	}
	for _, header := range [][]string{{"Sec-Fetch-Site", "same-origin"}, {"Sec-Fetch-Site", "none"}, {"Origin", g.URL}} {
		g.Want(200, "GET", "/mailbox/m/stats", "", header...)
	}
}

func TestHostCheck(t *testing.T) {
	t.Parallel()
	open, locked := serveGuarded(t), serveGuarded(t, users...)
	for host, status := range map[string]int{
		"localhost:8477": http.StatusOK, "LOCALHOST.": http.StatusOK, "127.0.0.2": http.StatusOK, "[::1]:8477": http.StatusOK,
		"localhost.example.test": http.StatusForbidden, "127.0.0.1.example.test": http.StatusForbidden, "192.0.2.1": http.StatusForbidden,
	} {
		open.Want(status, "GET", "/mailbox", "", "Host", host)
		locked.Want(200, "GET", "/mailbox", "", append(as("root"), "Host", host)...)
	}
}
