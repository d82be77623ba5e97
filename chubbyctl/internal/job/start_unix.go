//go:build unix

package job

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func supported() error { return nil }

// Job is a running command. Its methods are for one goroutine.
type Job struct {
	guardian *exec.Cmd
	orders   *gob.Encoder
	deadline Deadline
	done     chan Result
}

// Start runs a command with this process's streams and the given environment.
// From then on the terminal cannot suspend this process, which has a lease to
// renew. A process starts one job at most.
func Start(command Command, env []string, deadline Deadline) (*Job, error) {
	guardian, socket, err := startGuardian(env)
	if err != nil {
		return nil, fmt.Errorf("cannot start the command's guardian: %w", err)
	}
	// Not before now, or the command would inherit this.
	signal.Ignore(syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU)

	j := &Job{guardian: guardian, orders: gob.NewEncoder(socket), deadline: deadline, done: make(chan Result, 1)}
	group, _ := unix.Getpgid(0) // It fails only for another process.
	// Here and in send, a failure means that the guardian is dead, which await reports.
	_ = j.orders.Encode(launch{command, instantOf(deadline.Term), instantOf(deadline.Kill), os.Getpid(), group})
	go func() {
		result := await(gob.NewDecoder(socket))
		_ = socket.Close()
		_ = guardian.Wait()
		j.done <- result
	}()
	return j, nil
}

func startGuardian(env []string) (*exec.Cmd, *os.File, error) {
	self, err := executable()
	if err != nil {
		return nil, nil, err
	}
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, err
	}
	// The guardian inherits its end under the same number. ExtraFiles would put it
	// at 3, over a descriptor that the user may have opened for the command.
	unix.CloseOnExec(ends[0])
	ours, theirs := os.NewFile(uintptr(ends[0]), "guardian"), os.NewFile(uintptr(ends[1]), "owner")
	defer func() { _ = theirs.Close() }()
	guardian := &exec.Cmd{
		Path: self, Args: []string{guardianName, strconv.Itoa(ends[1])}, Env: env,
		Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true},
	}
	if err := guardian.Start(); err != nil {
		return nil, nil, errors.Join(err, ours.Close())
	}
	return guardian, ours, nil
}

func await(reports *gob.Decoder) Result {
	group := 0
	for {
		var r report
		switch err := reports.Decode(&r); {
		case err != nil:
			killOrphans(group)
			return Result{Err: errors.New("the command's guardian died, so the command was killed")}
		case r.Group != 0:
			group = r.Group
		case r.Failure != nil:
			return Result{Err: r.Failure}
		default:
			return Result{Status: r.Status, CutShort: r.CutShort}
		}
	}
}

// killOrphans waits only so long for the group to go, since nobody may be left to reap it.
func killOrphans(group int) {
	for limit := time.Now().Add(KillAfter); group != 0 && time.Now().Before(limit); time.Sleep(endingPoll) {
		if errors.Is(unix.Kill(-group, unix.SIGKILL), unix.ESRCH) {
			return
		}
	}
}

func (j *Job) send(o order) { _ = j.orders.Encode(o) }

// Extend moves the deadline on, if that is what this one does and the job has
// not been sent SIGTERM. Call it often: it also wakes a guardian that somebody
// has stopped, once that has work to do.
func (j *Job) Extend(deadline Deadline) {
	if deadline.Term.After(j.deadline.Term) && !j.deadline.Term.IsZero() {
		j.deadline = deadline
		j.send(order{Term: instantOf(deadline.Term), Kill: instantOf(deadline.Kill)})
	}
	if !j.deadline.Term.IsZero() && time.Now().After(j.deadline.Term) {
		_ = j.guardian.Process.Signal(syscall.SIGCONT)
	}
}

// Signal passes a signal on: SIGUSR1 and SIGUSR2 to the command alone, since
// they would kill helpers that do not expect them, and others to its group.
func (j *Job) Signal(s os.Signal) {
	number, _ := s.(syscall.Signal)
	j.send(order{Signal: number})
}

// End sends SIGTERM now, and SIGKILL after KillAfter or at the deadline, whichever is first.
func (j *Job) End() { j.send(order{End: true}) }

// Done yields the result, once.
func (j *Job) Done() <-chan Result { return j.done }
