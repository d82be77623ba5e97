//go:build unix

package job

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// endingPoll is how often the guardian looks whether the last process has gone.
	endingPoll = 10 * time.Millisecond
	// idlePoll is how often it looks at the clock and the terminal when nothing is due.
	idlePoll = 200 * time.Millisecond
)

// BecomeGuardian returns at once, unless Start made this process. Then it does
// the guardian's work and exits, which is what stops its goroutines. Call it first in main.
func BecomeGuardian() {
	if len(os.Args) != 2 || os.Args[0] != guardianName {
		return
	}
	fd, err := strconv.Atoi(os.Args[1])
	if err == nil {
		unix.CloseOnExec(fd)
		err = guard(os.NewFile(uintptr(fd), "owner"))
	}
	if err != nil {
		os.Exit(1) // The owner is gone, or will say that the guardian is.
	}
	os.Exit(0)
}

// guardian is the state of the guardian's loop.
type guardian struct {
	// group is the command's process and its process group.
	group      int
	ownerGroup int
	term, kill instant
	terminal   *terminal
	notes      chan string

	ending, exited, complained bool
	result                     report
}

func guard(socket *os.File) error {
	runtime.LockOSThread() // The command's parent-death signal is tied to this thread.
	outliveSignals()
	decoder, reports := gob.NewDecoder(socket), gob.NewEncoder(socket)
	var l launch
	if err := decoder.Decode(&l); err != nil {
		return err
	}
	orders := receive(decoder)
	if instead, ok := awaitRoom(&l, orders); !ok {
		return reports.Encode(instead)
	}
	children := make(chan os.Signal, 1)
	signal.Notify(children, syscall.SIGCHLD)

	g := &guardian{ownerGroup: l.OwnerGroup, term: l.Term, kill: l.Kill, terminal: openTerminal(l.OwnerGroup), notes: make(chan string, 1)}
	if err := g.start(l); err != nil {
		g.terminal.giveBack()
		return reports.Encode(report{Failure: startError(l.Command.Args[0], err)})
	}
	_ = reports.Encode(report{Group: g.group}) // If the owner is gone, the loop finds out.
	go func() {
		for note := range g.notes {
			fmt.Fprintln(os.Stderr, "chubbyctl:", note)
		}
	}()
	g.loop(orders, children)
	g.terminal.giveBack()
	return reports.Encode(g.result)
}

// awaitRoom moves l's deadline on until there is time to start, since the guardian
// itself may have been slow to. If the start is called off, it returns what to report.
func awaitRoom(l *launch, orders <-chan order) (instead report, ok bool) {
	for l.Term-now() < instant(StartRoom) {
		switch o, open := <-orders; {
		case !open || o.End:
			return report{CutShort: true}, false
		case o.Signal == 0:
			l.Term, l.Kill = o.Term, o.Kill
		case o.Signal != unix.SIGWINCH:
			return report{Status: 128 + int(o.Signal)}, false
		}
	}
	return report{}, true
}

// outliveSignals keeps the guardian alive when a service manager signals every
// process. It catches the signals, since the command would inherit ignoring them.
func outliveSignals() {
	discard := make(chan os.Signal, 1)
	signal.Notify(discard, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT, syscall.SIGPIPE, syscall.SIGTSTP)
	if !signal.Ignored(syscall.SIGHUP) {
		signal.Notify(discard, syscall.SIGHUP)
	}
}

func receive(decoder *gob.Decoder) <-chan order {
	orders := make(chan order)
	go func() {
		defer close(orders)
		for {
			var o order
			if decoder.Decode(&o) != nil {
				return
			}
			orders <- o
		}
	}()
	return orders
}

func (g *guardian) start(l launch) (err error) {
	attributes := &syscall.SysProcAttr{Setpgid: true}
	adoptDescendants(attributes)
	g.terminal.lendAtStart(attributes, l.Owner)
	//nolint:gosec // Running the user's command is the purpose.
	g.group, err = syscall.ForkExec(l.Command.Path, l.Command.Args, &syscall.ProcAttr{Env: os.Environ(), Files: []uintptr{0, 1, 2}, Sys: attributes})
	// The guardian moves the terminal from the background. Not before now, or the command would inherit this.
	signal.Ignore(syscall.SIGTTOU)
	return err
}

// loop returns when the command and all that it started have ended.
func (g *guardian) loop(orders <-chan order, children <-chan os.Signal) {
	for {
		childless := g.reap()
		if g.exited && g.gone(childless) {
			return
		}
		pause := min(idlePoll, time.Duration(g.term-now()))
		switch {
		case g.exited:
			g.end(now() + instant(KillAfter))
		case pause <= 0:
			g.end(g.kill)
		}
		if g.ending {
			pause = endingPoll
			g.killIfDue()
		} else if g.terminal.lendIfWanted(g.group) {
			g.signalGroup(unix.SIGCONT)
		}
		select {
		case o, open := <-orders:
			if open {
				g.obey(o)
			} else {
				orders, g.ending, g.kill = nil, true, now()
			}
		case <-children:
		case <-time.After(pause):
		}
	}
}

func (g *guardian) obey(o order) {
	switch {
	case o.End:
		g.reap() // A command that has finished was not cut short.
		g.end(now() + instant(KillAfter))
	case o.Signal == unix.SIGUSR1 || o.Signal == unix.SIGUSR2:
		if !g.exited {
			_ = unix.Kill(g.group, o.Signal)
		}
	case o.Signal == unix.SIGWINCH:
		g.signalGroup(o.Signal)
	case o.Signal != 0:
		g.signalGroup(o.Signal)
		g.signalGroup(unix.SIGCONT) // A stopped process would not act on it.
	case !g.ending:
		g.term, g.kill = o.Term, o.Kill
	}
}

// end asks every process to stop, once, and has them killed by the given time.
func (g *guardian) end(kill instant) {
	if g.ending {
		return
	}
	g.ending, g.kill, g.result.CutShort = true, min(g.kill, kill), !g.exited
	// The search for strays is slow on a busy machine, and must not delay this.
	time.AfterFunc(time.Duration(g.kill-now()), func() { g.signalGroup(unix.SIGKILL) })
	g.signalAll(unix.SIGTERM, unix.SIGCONT)
}

// killIfDue goes on killing for as long as anything is left. Meanwhile the owner keeps its lock.
func (g *guardian) killIfDue() {
	late := time.Duration(now() - g.kill)
	if late < 0 {
		return
	}
	g.signalAll(unix.SIGKILL)
	if late > KillAfter && !g.complained {
		g.complained = true
		g.note(fmt.Sprintf("waiting for process group %d, which SIGKILL has not ended; it may belong to another user", g.group))
	}
}

// reap collects what has become of the children, and reports whether none is left.
func (g *guardian) reap() (childless bool) {
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, unix.WNOHANG|unix.WUNTRACED, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case pid <= 0:
			return errors.Is(err, unix.ECHILD)
		case pid != g.group:
		case status.Stopped():
			g.stopped(status.StopSignal())
		case status.Signaled(): //nolint:misspell // The library's name.
			g.exited, g.result.Status = true, 128+int(status.Signal())
		default:
			g.exited, g.result.Status = true, status.ExitStatus()
		}
	}
}

func (g *guardian) stopped(by syscall.Signal) {
	if by == unix.SIGTTIN || by == unix.SIGTTOU {
		if !g.terminal.want() {
			g.note("the command is waiting for the terminal; bring it to the foreground")
		}
	} else if by == unix.SIGTSTP && g.terminal.isWith(g.group) {
		// Suspending the whole job would let its lease run out.
		g.note("a command that holds a lock or a name cannot be suspended")
		g.signalGroup(unix.SIGCONT)
	}
}

func (g *guardian) gone(childless bool) bool {
	return !groupExists(g.group) && (childless || len(strayGroups(g.group, g.ownerGroup)) == 0)
}

func groupExists(group int) bool { return !errors.Is(unix.Kill(-group, 0), unix.ESRCH) }

// signalGroup drops the error: whether anything is left is for gone to say.
func (g *guardian) signalGroup(s syscall.Signal) { _ = unix.Kill(-g.group, s) }

func (g *guardian) signalAll(signals ...syscall.Signal) {
	for _, s := range signals {
		g.signalGroup(s)
	}
	for _, stray := range strayGroups(g.group, g.ownerGroup) {
		for _, s := range signals {
			_ = unix.Kill(-stray, s)
		}
	}
}

// note never blocks, so that a full pipe or a held terminal delays no deadline.
func (g *guardian) note(text string) {
	select {
	case g.notes <- text:
	default:
	}
}
