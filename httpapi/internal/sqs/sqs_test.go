package sqs_test

import (
	"testing"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

func serve(t *testing.T) *webtest.Server {
	return webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{})}))
}

func TestTranscripts(t *testing.T) { webtest.Transcripts(t, "testdata/*.txt", serve) }
