package link

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// agent names this process to the cell, as "program/pid", so that an admin can tell whose a session is.
var agent = sync.OnceValue(func() string {
	var program string
	if len(os.Args) > 0 {
		program = filepath.Base(os.Args[0])
	}
	fitForHeader := func(r rune) rune {
		if r <= ' ' || r > '~' {
			return '_'
		}
		return r
	}
	return fmt.Sprintf("%.64s/%d", strings.Map(fitForHeader, program), os.Getpid())
})
