//go:build unix && !linux

package job

import (
	"os"
	"syscall"
)

func executable() (string, error) { return os.Executable() }

// Only Linux lets a process adopt its descendants. Elsewhere the process group is all that is known.

func adoptDescendants(*syscall.SysProcAttr) {}

func strayGroups(...int) []int { return nil }
