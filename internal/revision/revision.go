// Package revision is the form of the revisions that Follow and Commit give. To clients they are opaque.
package revision

import (
	"strconv"
	"strings"
)

// Format returns the revision of a version in the cell with the given id.
func Format(cell string, version uint64) string { return cell + "." + strconv.FormatUint(version, 10) }

// Parse is the reverse of Format.
func Parse(text string) (cell string, version uint64, ok bool) {
	cell, number, _ := strings.Cut(text, ".")
	version, err := strconv.ParseUint(number, 10, 64)
	return cell, version, err == nil
}
