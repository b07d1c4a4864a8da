package selector

import (
	"testing"
	"time"

	"github.com/dop251/goja"
)

func TestTimeOffTheProcessorIsNotCharged(t *testing.T) {
	engine := goja.New()
	w := watch(engine)
	defer w.stop()
	time.Sleep(3 * timeLimit) // as if the machine had run something else
	if _, err := engine.RunString("1 + 1"); err != nil {
		t.Error(err)
	}
}
