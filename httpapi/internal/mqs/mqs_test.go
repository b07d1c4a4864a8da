package mqs_test

import (
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const batchType = "multipart/mixed; boundary=next"

func serve(t *testing.T) *webtest.Server { return serveWith(t, routing.Config{}, false) }

func serveWith(t testing.TB, config routing.Config, rust bool) *webtest.Server {
	return webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, config), MQSRust: rust}))
}

func createJobs(s *webtest.Server) {
	s.Want(201, "PUT", "/queues/jobs", "", "X-MQS-RETENTION-SECONDS", "600", "X-MQS-VISIBILITY-TIMEOUT-SECONDS", "600")
}

func batchOf(bodies ...string) string {
	var b strings.Builder
	for _, body := range bodies {
		b.WriteString("--next\r\nContent-Type: text/plain\r\n\r\n" + body + "\r\n")
	}
	return b.String() + "--next--\r\n"
}

// receiveAll returns the bodies of one batch.
func receiveAll(t *testing.T, s *webtest.Server, headers ...string) (bodies []string) {
	reply := s.Want(200, "GET", "/messages/jobs", "", append(headers, "X-MQS-MAX-MESSAGES", "1000")...)
	if reply.Body == "" {
		return nil
	}
	_, params, _ := mime.ParseMediaType(reply.Header.Get("Content-Type"))
	for parts := multipart.NewReader(strings.NewReader(reply.Body), params["boundary"]); ; {
		part, err := parts.NextRawPart()
		if err == io.EOF {
			return bodies
		} else if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(part)
		bodies = append(bodies, string(body))
	}
}

func TestTranscripts(t *testing.T) { webtest.Transcripts(t, "testdata/*.txt", serve) }

func TestRustDialect(t *testing.T) {
	webtest.Transcripts(t, "testdata/rust/*.txt", func(t *testing.T) *webtest.Server { return serveWith(t, routing.Config{}, true) })
}

func TestWaitingReceiveReturnsWithTheFirstMessage(t *testing.T) {
	s := serve(t)
	createJobs(s)
	received := make(chan []string)
	go func() {
		defer close(received)
		received <- receiveAll(t, s, "X-MQS-WAIT-TIME", "60")
	}()
	webtest.Eventually(t, "the receive waits", func() bool {
		return strings.Contains(s.Want(200, "GET", "/mailbox/jobs/stats", "").Body, `"waiters":1`)
	})
	s.Want(201, "POST", "/messages/jobs", "first")
	if got := <-received; !slices.Equal(got, []string{"first"}) {
		t.Errorf("received %q", got)
	}
}

func TestPartsAreStoredByteForByte(t *testing.T) {
	s := serve(t)
	createJobs(s)
	piece := rapid.SampledFrom([]string{"\r\n", "\n", "\r", "--", "--nex", "\x00", "\xff", "=3D", " ", "a: b"})
	body := rapid.Map(rapid.SliceOfN(piece, 0, 8), func(pieces []string) string { return strings.Join(pieces, "") })
	rapid.Check(t, func(r *rapid.T) {
		sent := rapid.SliceOfN(body, 1, 5).Draw(r, "bodies")
		s.Want(201, "POST", "/messages/jobs", batchOf(sent...), "Content-Type", batchType)
		if got := receiveAll(t, s); !slices.Equal(got, sent) {
			r.Fatalf("received %q", got)
		}
	})
}

func TestBatchThatIsCutAnywhereStoresNothing(t *testing.T) {
	s := serve(t)
	createJobs(s)
	whole := strings.TrimSpace(batchOf("one", "not --next-- yet", "three"))
	for n := range len(whole) {
		if reply := s.Want(400, "POST", "/messages/jobs", whole[:n], "Content-Type", batchType); !strings.Contains(reply.Body, "part ") {
			t.Errorf("cut to %q: %s", whole[:n], reply.Body)
		}
	}
	if got := receiveAll(t, s); got != nil {
		t.Errorf("stored %q", got)
	}
}

func TestLimitsNameThePart(t *testing.T) {
	limits := mailbox.DefaultLimits()
	limits.MessageBytes, limits.HeaderBytes, limits.BatchMessages = 4, 100, 3
	s := serveWith(t, routing.Config{Limits: limits}, false)
	createJobs(s)
	for want, batch := range map[string]string{
		"part 2: the body is over":   batchOf("fits", "large"),
		"part 4: a batch holds":      batchOf("1", "2", "3", "4"),
		"part 1: fields and headers": "--next\r\nX-Trace-Id: " + strings.Repeat("t", 100) + "\r\n\r\n\r\n--next--",
	} {
		if reply := s.Want(413, "POST", "/messages/jobs", batch, "Content-Type", batchType); !strings.Contains(reply.Body, want) {
			t.Errorf("got %s, want %q", reply.Body, want)
		}
	}
	s.Want(413, "POST", "/messages/jobs", "large")
	if got := receiveAll(t, s); got != nil {
		t.Errorf("stored %q", got)
	}
}

// BenchmarkSend has one client send bodies of 256 bytes, singly and in batches.
func BenchmarkSend(b *testing.B) {
	body := strings.Repeat("x", 256)
	for _, size := range []int{1, 100} {
		b.Run(fmt.Sprint("batch=", size), func(b *testing.B) {
			s := serveWith(b, routing.Config{}, false)
			createJobs(s)
			request, contentType := body, "text/plain"
			if size > 1 {
				request, contentType = batchOf(slices.Repeat([]string{body}, size)...), batchType
			}
			for b.Loop() {
				s.Want(http.StatusCreated, "POST", "/messages/jobs", request, "Content-Type", contentType)
			}
			b.ReportMetric(float64(b.N*size)/b.Elapsed().Seconds(), "messages/s")
		})
	}
}
