package rig

import (
	"fmt"
	"io"
	"os/exec"
	"syscall"
)

// reaperScript keeps a list of process groups from its input. When that closes,
// which happens however the test binary ends, it kills those still listed and
// removes the folder $1. Unlike a parent-death signal, this also works on macOS.
const reaperScript = `
groups=" "
while read -r verb id; do
	case $verb in
	add) groups="$groups$id " ;;
	drop) groups="${groups%% $id *} ${groups#* $id }" ;;
	esac
done
for id in $groups; do kill -s KILL -- "-$id"; done
rm -rf -- "$1"
`

var reaper struct {
	command *exec.Cmd
	input   io.WriteCloser
}

func startReaper(dir string) (err error) {
	reaper.command = exec.Command("/bin/sh", "-c", reaperScript, "reaper", dir)
	// In a group of its own, it outlives a Ctrl-C.
	reaper.command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if reaper.input, err = reaper.command.StdinPipe(); err != nil {
		return err
	}
	return reaper.command.Start()
}

// tellReaper writes one short line, which a pipe never mixes with another.
func tellReaper(verb string, group int) { fmt.Fprintln(reaper.input, verb, group) }

func stopReaper() {
	_ = reaper.input.Close()
	_ = reaper.command.Wait()
}
