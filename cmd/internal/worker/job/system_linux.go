package job

import (
	"bytes"
	"os"
	"os/exec"
	"strconv"

	"golang.org/x/sys/unix"
)

// executable names this program's file, even after an upgrade has replaced it.
func executable() (string, error) {
	const self = "/proc/self/exe"
	if _, err := os.Stat(self); err != nil {
		return exec.LookPath(os.Args[0])
	}
	return self, nil
}

// anonymousFile prefers a file in memory, which needs no writable directory.
func anonymousFile() (*os.File, error) {
	fd, err := unix.MemfdCreate("lyra-body", unix.MFD_CLOEXEC)
	if err != nil {
		return unlinkedTempFile()
	}
	return os.NewFile(uintptr(fd), "body"), nil
}

// adoptOrphans makes this process the parent of every descendant whose own parent ends.
func adoptOrphans() { _ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) }

// children lists this process's children. It finds none if /proc is missing or
// is another PID namespace's, whose numbers would name other processes here.
func children() (pids []int) {
	self := strconv.Itoa(os.Getpid())
	if link, _ := os.Readlink("/proc/self"); link != self {
		return nil
	}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		// The line is "PID (NAME) STATE PARENT ...", and NAME may hold any character.
		stat, _ := os.ReadFile("/proc/" + entry.Name() + "/stat")
		if fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:]); len(fields) > 1 && string(fields[1]) == self {
			pids = append(pids, pid)
		}
	}
	return pids
}

// killGroupOnExit has the kernel kill a process group when this process ends,
// which covers a supervisor that is killed itself. It holds both ends of a pipe,
// each set to send SIGKILL to the group when the other is closed.
func killGroupOnExit(group int) (release func()) {
	var ends [2]int
	if unix.Pipe2(ends[:], unix.O_CLOEXEC) != nil {
		return func() {}
	}
	setOnBoth := func(command, value int) {
		for _, fd := range ends {
			_, _ = unix.FcntlInt(uintptr(fd), command, value)
		}
	}
	setOnBoth(unix.F_SETOWN, -group)
	setOnBoth(unix.F_SETSIG, int(unix.SIGKILL))
	setOnBoth(unix.F_SETFL, unix.O_ASYNC)
	return func() {
		setOnBoth(unix.F_SETFL, 0)
		_, _ = unix.Close(ends[0]), unix.Close(ends[1])
	}
}
