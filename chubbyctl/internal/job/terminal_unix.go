//go:build unix

package job

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// terminal lends the controlling terminal to the command. Only one process
// group can read it, and the command is not in the one that the shell gave it to.
type terminal struct {
	// fd is -1 if there is no terminal, and then every call on it fails.
	fd           int
	ownerGroup   int
	wanted, lent bool
}

func openTerminal(ownerGroup int) *terminal {
	fd, err := unix.Open("/dev/tty", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		fd = -1
	}
	return &terminal{fd: fd, ownerGroup: ownerGroup}
}

// foreground returns the group that has the terminal, or 0 if fd is not the controlling terminal.
func foreground(fd int) int {
	group, err := unix.IoctlGetInt(fd, unix.TIOCGPGRP)
	if err != nil {
		return 0
	}
	return group
}

func (t *terminal) isWith(group int) bool { return foreground(t.fd) == group }

func (t *terminal) moveTo(group int) bool {
	return unix.IoctlSetPointerInt(t.fd, unix.TIOCSPGRP, group) == nil
}

// lendAtStart has the command start in the foreground if the owner was typed at
// a prompt by itself. In a script or a pipeline others share the terminal, and
// they keep it, with its Ctrl-C, until the command turns out to need it.
func (t *terminal) lendAtStart(attributes *syscall.SysProcAttr, owner int) {
	if t.isWith(owner) && foreground(unix.Stdin) == owner && foreground(unix.Stdout) == owner {
		attributes.Foreground, attributes.Ctty, t.lent = true, t.fd, true
	}
}

// want notes that the command has stopped for lack of the terminal, and reports whether it can have it now.
func (t *terminal) want() bool {
	t.wanted = true
	return t.isWith(t.ownerGroup)
}

// lendIfWanted reports whether the group has just been given the terminal.
func (t *terminal) lendIfWanted(group int) bool {
	if !t.wanted || !t.isWith(t.ownerGroup) || !t.moveTo(group) {
		return false
	}
	t.wanted, t.lent = false, true
	return true
}

// giveBack returns the terminal, unless somebody alive, such as the shell, has taken it meanwhile.
func (t *terminal) giveBack() {
	if group := foreground(t.fd); t.lent && group != 0 && !groupExists(group) {
		t.moveTo(t.ownerGroup)
	}
}
