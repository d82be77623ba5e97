// Package version names the version of Chubby that a program is.
package version

import "runtime/debug"

// release is set by the linker in a released program.
var release string

// String returns the release's version, or else the module's as the go command recorded it.
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
