package mqs_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

func headerLines(reply webtest.Reply) (n int) {
	for _, values := range reply.Header {
		n += len(values)
	}
	return n
}

func TestRustRepliesHaveFewHeaders(t *testing.T) {
	s := serveWith(t, routing.Config{}, true)
	createJobs(s)
	var headers []string
	for i := range 150 {
		headers = append(headers, fmt.Sprint("x-ks-hdr-", i), "v")
	}
	s.Want(201, "POST", "/messages/jobs", "body", headers...)
	if reply := s.Want(200, "GET", "/messages/jobs", ""); headerLines(reply) >= 100 || reply.Header.Get("Lyra-Headers-Omitted") != "86" {
		t.Errorf("a message with many headers came with %v", reply.Header)
	}
	for _, n := range []int{64, 65, 99, 1000} {
		reply := s.Want(201, "POST", "/messages/jobs", batchOf(make([]string, n)...), "Content-Type", batchType)
		ids := strings.Split(strings.Join(reply.Header.Values("X-Mqs-Message-Id"), ", "), ", ")
		if headerLines(reply) >= 100 || len(ids) != n || !slices.IsSorted(ids) {
			t.Errorf("a batch of %d got %d IDs in %d headers", n, len(ids), headerLines(reply))
		}
	}
}

func TestRustBatchFitsTheClient(t *testing.T) {
	s := serveWith(t, routing.Config{}, true)
	createJobs(s)
	bodies := []string{strings.Repeat("a", 2<<20), strings.Repeat("b", 2<<20), strings.Repeat("c", 2<<20)}
	s.Want(201, "POST", "/messages/jobs", batchOf(bodies...), "Content-Type", batchType)
	if got := receiveAll(t, s); !slices.Equal(got, bodies[:2]) {
		t.Fatalf("the first batch has %d messages", len(got))
	}
	if last := s.Want(200, "GET", "/messages/jobs", ""); last.Body != bodies[2] || last.Header.Get("X-Mqs-Message-Receives") != "1" {
		t.Errorf("the message that did not fit came with %v", last.Header)
	}
}
