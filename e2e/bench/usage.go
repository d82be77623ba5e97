package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// tick is the unit of times in /proc, on every architecture.
const tick = 10 * time.Millisecond

// cpu returns the user and system time of the processes' whole groups.
func cpu(processes ...*process) time.Duration {
	// Places among the fields after a process's name.
	const group, user, system = 2, 11, 12
	paths, _ := filepath.Glob("/proc/[0-9]*/stat")
	var total time.Duration
	for _, path := range paths {
		stat, _ := os.ReadFile(path) // Others' processes come and go.
		fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		if len(fields) > system && slices.ContainsFunc(processes, func(p *process) bool { return fields[group] == strconv.Itoa(p.pid) }) {
			for _, field := range fields[user : system+1] {
				ticks, _ := strconv.Atoi(field)
				total += time.Duration(ticks) * tick
			}
		}
	}
	return total
}

var peakLine = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// peakMemory returns the most MiB that the process has had resident.
func (p *process) peakMemory() (float64, error) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid))
	match := peakLine.FindSubmatch(status)
	if match == nil {
		return 0, fmt.Errorf("%s has ended", p.name)
	}
	kibibytes, err := strconv.Atoi(string(match[1]))
	return float64(kibibytes) / 1024, err
}
