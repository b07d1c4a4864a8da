package agenttest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// releaseFile, below the module's root, names the commit of the last release.
const releaseFile = ".ci/release"

var errNoHistory = errors.New("this test builds the last release, which needs git and the project's history")

// releaseSource unpacks the last release from git history, once, and returns where it is.
var releaseSource = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(binDir, "release")
	if _, err := os.Stat(dir); err == nil { // unpacked outside the sandbox
		return dir, nil
	}
	root, err := output("", "go", "list", "-m", "-f", "{{.Dir}}")
	if err != nil {
		return "", err
	}
	text, err := os.ReadFile(filepath.Join(root, releaseFile))
	commit := strings.TrimSpace(string(text))
	if err == nil {
		_, err = output(root, "git", "cat-file", "-e", commit+"^{commit}")
	}
	if err != nil {
		return "", fmt.Errorf("%w: %w", errNoHistory, err)
	}
	if _, err := output(root, "git", "archive", "--prefix=release/", "-o", dir+".tar", commit); err != nil {
		return "", err
	}
	_, err = output(binDir, "tar", "-xf", dir+".tar")
	return dir, err
})

// output runs a command in a directory, and returns what it printed.
func output(dir, name string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", name, args[0], err, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}

// ReleaseBinary builds a program of the last release's package cmd, once, and returns
// its path. It skips the test where the git history is missing, and under -short.
func ReleaseBinary(t testing.TB, program string) string {
	t.Helper()
	return buildInRelease(t, program, "./cmd/"+program)
}

// ReleaseProgram is ReleaseBinary for a program of the test's own, in one Go file.
// The packages of Lyra's that it imports are the last release's.
func ReleaseProgram(t testing.TB, file string) string {
	t.Helper()
	path, err := filepath.Abs(file)
	if err != nil {
		t.Fatal(err)
	}
	return buildInRelease(t, strings.TrimSuffix(filepath.Base(file), ".go"), path)
}

func buildInRelease(t testing.TB, name, target string) string {
	t.Helper()
	if testing.Short() {
		t.Skip("this test builds the last release, which takes too long for -short")
	}
	return buildOnce(t, name+"-release", func(path string) error {
		source, err := releaseSource()
		if err == nil {
			_, err = output(source, "go", "build", "-buildvcs=false", "-o", path, target)
		}
		return err
	})
}
