package job

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// executable works even if the program's file has been replaced during a long wait for a lock.
func executable() (string, error) {
	const self = "/proc/self/exe"
	if _, err := os.Stat(self); err != nil {
		return os.Executable()
	}
	return self, nil
}

// adoptDescendants makes orphans the guardian's children. It can then find them,
// and reap them where a container's first process would not. The command itself
// dies with the guardian. Without any of this the process group is still ended.
func adoptDescendants(attributes *syscall.SysProcAttr) {
	attributes.Pdeathsig = syscall.SIGKILL
	_ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
	_ = os.WriteFile("/proc/self/comm", []byte(guardianName), 0) // Or ps would show "exe".
}

// strayGroups returns the other process groups that descendants have made, as
// timeout(1) and shells with job control do. A daemon, which has also made a
// session of its own, has left on purpose and is not among them.
func strayGroups(except ...int) []int {
	entries, _ := os.ReadDir("/proc")
	children := map[int][]process{}
	for _, entry := range entries {
		if _, err := strconv.Atoi(entry.Name()); err != nil {
			continue
		}
		stat, _ := os.ReadFile("/proc/" + entry.Name() + "/stat") // It may have ended.
		if p, ok := parseStat(string(stat)); ok {
			children[p.parent] = append(children[p.parent], p)
		}
	}
	self := os.Getpid()
	session, _ := unix.Getsid(0)
	var groups []int
	for queue := children[self]; len(queue) > 0; queue = queue[1:] {
		p := queue[0]
		queue = append(queue, children[p.id]...)
		delete(children, p.id) // The listing is not of one moment, so it could have a cycle.
		if p.session == session && p.group > 1 && p.group != self && !slices.Contains(except, p.group) && !slices.Contains(groups, p.group) {
			groups = append(groups, p.group)
		}
	}
	return groups
}

type process struct{ id, parent, group, session int }

// parseStat reads "id (name) state parent group session ...", where the name may be any text.
func parseStat(stat string) (p process, ok bool) {
	id, _, _ := strings.Cut(stat, " ")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) < 4 {
		return process{}, false
	}
	fields[0] = id
	for i, to := range []*int{&p.id, &p.parent, &p.group, &p.session} {
		var err error
		if *to, err = strconv.Atoi(fields[i]); err != nil {
			return process{}, false
		}
	}
	return p, true
}
