package ratelog

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFloodIsCountedAndHidesNoOtherMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(slog.New(slog.NewTextHandler(&out, nil)))
		for client := range 1000 {
			log.With("client", client).Warn("refused")
		}
		log.Error("failed")
		time.Sleep(interval)
		log.Warn("refused")
		text := out.String()
		if strings.Count(text, "refused") != burst+1 || !strings.Contains(text, "failed") || !strings.HasSuffix(text, "suppressed=990\n") {
			t.Errorf("got\n%s", text)
		}
	})
}
