package faults

import (
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestMain(m *testing.M) { agenttest.Main(m) }

func noError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
