// Package settings fills in a set of flags from the environment and a YAML file.
// A flag is the one definition of its setting: --dns-port is CHUBBY_DNS_PORT in
// the environment and dns-port in the file.
package settings

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

const prefix = "CHUBBY_"

// Variable returns the name that a flag has in the environment.
func Variable(flag string) string {
	return prefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// CheckFlag is the flag that asks for [Print] instead of a run.
const CheckFlag = "check"

// isSetting leaves out the flags that make sense only on a command line.
func isSetting(flag *pflag.Flag) bool {
	return flag != nil && flag.Name != "help" && flag.Name != CheckFlag
}

// isServiceLink recognises what Kubernetes and Docker set unasked beside a
// service named chubby or chubby-dns, such as CHUBBY_PORT=tcp://10.0.0.1:7400.
func isServiceLink(name, text string) bool {
	return strings.HasSuffix(name, "_PORT") && (strings.HasPrefix(text, "tcp://") || strings.HasPrefix(text, "udp://"))
}

// FromEnvironment sets the flags that are not set yet from environ, which is as
// os.Environ gives it. An empty variable counts as absent.
func FromEnvironment(flags *pflag.FlagSet, environ []string) error {
	byVariable := variables(flags)
	for _, entry := range environ {
		name, text, _ := strings.Cut(entry, "=")
		flag := byVariable[name]
		if text = strings.TrimSpace(text); flag == nil || flag.Changed || text == "" || isServiceLink(name, text) {
			continue
		}
		if err := flag.Value.Set(text); err != nil {
			return fmt.Errorf("%s=%.100q in the environment: %w", name, text, err)
		}
		flag.Changed = true
	}
	return nil
}

// Unused returns the names of the CHUBBY_* variables that are a setting in none of the sets.
func Unused(environ []string, sets ...*pflag.FlagSet) []string {
	// These are chubbyctl's, and are often set in the shell that starts a server.
	others := []string{prefix + "CELL", prefix + "CELLS", prefix + "TOKEN", prefix + "SEQUENCER", prefix + "CA", prefix + "CERT", prefix + "KEY"}
	known := variables(sets...)
	var unused []string
	for _, entry := range environ {
		name, _, _ := strings.Cut(entry, "=")
		if strings.HasPrefix(name, prefix) && known[name] == nil && !slices.Contains(others, name) {
			unused = append(unused, name)
		}
	}
	return unused
}

func variables(sets ...*pflag.FlagSet) map[string]*pflag.Flag {
	byVariable := map[string]*pflag.Flag{}
	for _, flags := range sets {
		flags.VisitAll(func(flag *pflag.Flag) {
			if isSetting(flag) {
				byVariable[Variable(flag.Name)] = flag
			}
		})
	}
	return byVariable
}
