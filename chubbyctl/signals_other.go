//go:build !unix

package main

import "os"

var commandSignals []os.Signal
