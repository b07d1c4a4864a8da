package faults

import (
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestMain(m *testing.M) { agenttest.Main(m) }

var noError = agenttest.NoError
