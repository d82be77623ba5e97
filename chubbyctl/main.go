// Chubbyctl is the command for a cell's users and administrators: files,
// locks, elections and service names. docs/chubbyctl.md is its manual.
package main

import (
	"os"

	"github.com/chubby/chubby/chubbyctl/internal/job"
)

func main() {
	job.BecomeGuardian()
	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	os.Exit(a.run(os.Args[1:]))
}
