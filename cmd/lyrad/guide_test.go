package main_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

var (
	// fileName matches the comment that opens a block which the reader saves as a file.
	fileName = regexp.MustCompile(`^(?:#|//) (\w+\.\w+)\n`)
	// agentStart matches each line that starts an agent.
	agentStart = regexp.MustCompile(`(?m)^lyrad\b`)
)

// untilInterrupted ends the line of a worker, which runs until it is stopped.
const untilInterrupted = "# until Ctrl-C"

// guideReader returns a reader who has the programs, and an empty folder in which Go finds this module.
func guideReader(t *testing.T) (r *reader, dir string) {
	needPrograms(t, "curl", "jq", "python3", "node")
	agenttest.Binary(t, "lyra")
	r, dir = newReader(t, filepath.Dir(agenttest.Binary(t, "lyrad"))), t.TempDir()
	module, err := filepath.Abs(repository)
	noError(t, err)
	r.env = append(r.env, "MODULE="+module)
	r.run(dir, `go work init "$MODULE"`)
	return r, dir
}

// save writes a block to the file that it names, and reports whether it names one.
func (r *reader) save(dir string, b block) bool {
	name := fileName.FindStringSubmatch(b.text)
	if name == nil {
		return false
	}
	noError(r.t, os.WriteFile(filepath.Join(dir, name[1]), []byte(r.ports.Replace(b.text)), 0o600))
	if b.language == "go" { // so that the wait for the worker does not have to cover the compiler
		r.run(dir, "go build -o /dev/null "+name[1])
	}
	return true
}

// The guide's blocks are run in order. One of plain text is the output of the block before it.
func TestTheGuideWorks(t *testing.T) {
	t.Parallel()
	r, dir := guideReader(t)
	blocks := codeBlocks(t, "docs/guide.md")
	stopAgents := func() {}
	for i := 0; i < len(blocks); i++ {
		b := blocks[i]
		if r.save(dir, b) {
			continue
		}
		if b.language != "sh" {
			t.Fatalf("this block is neither a file, a command nor a command's output:\n%s", b.text)
		}
		if n := len(agentStart.FindAllString(b.text, -1)); n > 0 {
			stopAgents()
			stopAgents = r.startAgents(dir, b.text, n).stop
			continue
		}
		if i++; i == len(blocks) || blocks[i].language != "text" {
			t.Fatalf("the guide does not show the output of:\n%s", b.text)
		}
		want := strings.Split(strings.TrimSpace(blocks[i].text), "\n")
		if strings.Contains(b.text, untilInterrupted) {
			r.work(dir, b.text, "thumbnails", want...)
		} else {
			r.run(dir, b.text, want...)
		}
	}
	r.run(dir, "lyra stats thumbnails --json", `"max_deliveries":3`, `"replicas":["a","b","c"]`)
}

// The guide shows a failing job only with its shell worker.
func TestTheGuidesWorkersNackWithAReason(t *testing.T) {
	t.Parallel()
	r, dir := guideReader(t)
	for _, b := range codeBlocks(t, "docs/guide.md") {
		r.save(dir, b)
	}
	r.startAgents(dir, "lyrad", 1)
	r.run(dir, "touch cat.png; lyra declare dead; lyra declare thumbnails --max-deliveries 1 --dead-letter dead")
	for _, worker := range []string{"python3 worker.py", "node worker.mjs", "go run worker.go"} {
		r.run(dir, `printf '{"photo":"%s"}\n' absent.png cat.png | lyra put thumbnails --lines`)
		r.work(dir, worker, "thumbnails", "resized cat.png")
		r.run(dir, `lyra take dead --wait 30s --json | jq -r '.headers["lyra-error"]'`, "absent.png")
	}
}
