// Package partition says which partition of a cell holds which node (§3.2).
// The placement is part of the stored format, and of the protocol.
package partition

import (
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/chubby/chubby/api"
)

// Most is how many partitions a cell may have.
const Most = 32

// Header names the partition that a call to a proxy is for. Without it that is partition 0.
const Header = "chubby-partition"

// OfChildren returns which of count partitions holds the children of a
// directory, given the part of its path after /ls/<cell>.
func OfChildren(rest string, count int) int {
	if count <= 1 {
		return 0
	}
	return int(xxhash.Sum64String(rest) % uint64(count))
}

// Of is OfChildren for the node itself. The root is with its children.
func Of(rest string, count int) int {
	if count <= 1 {
		return 0
	}
	return OfChildren(rest[:max(0, strings.LastIndexByte(rest, '/'))], count)
}

// OfPolicy returns the partition of the ACL files, where users and quotas are set too.
func OfPolicy(count int) int { return OfChildren(api.ACLDir[len(api.Root):], count) }

// Place is one partition of a cell. The zero Place is a whole cell. Its methods take paths under /ls/local.
type Place struct{ Index, Count int }

// Whole reports whether the cell has no other partition.
func (p Place) Whole() bool { return p.Count <= 1 }

// Of returns the partition that holds a node.
func (p Place) Of(path string) int { return Of(path[len(api.Root):], p.Count) }

// OfChildren returns the partition that holds a directory's children.
func (p Place) OfChildren(path string) int { return OfChildren(path[len(api.Root):], p.Count) }

// Holds reports whether a node is here.
func (p Place) Holds(path string) bool { return p.Whole() || p.Of(path) == p.Index }

// HoldsChildren reports whether a directory's children are here.
func (p Place) HoldsChildren(path string) bool { return p.Whole() || p.OfChildren(path) == p.Index }

// HoldsPolicy reports whether ACL files, users and quotas are changed here.
func (p Place) HoldsPolicy() bool { return OfPolicy(p.Count) == p.Index }

// Others yields the numbers of the other partitions.
func (p Place) Others(yield func(int) bool) {
	for other := range p.Count {
		if other != p.Index && !yield(other) {
			return
		}
	}
}

const labelFormat = "partition %d of %d"

// Label names this part of a cell, so that no replica can be started as, or join, another part.
func (p Place) Label(cell string) string {
	if p.Whole() {
		return cell
	}
	return cell + ", " + fmt.Sprintf(labelFormat, p.Index, p.Count)
}

// ParseLabel is the reverse of Label.
func ParseLabel(label string) (cell string, p Place, err error) {
	cell, rest, split := strings.Cut(label, ", ")
	if !split {
		return cell, p, nil
	}
	if _, err := fmt.Sscanf(rest, labelFormat, &p.Index, &p.Count); err != nil || p.Label(cell) != label || p.Index < 0 || p.Index >= p.Count || p.Count > Most {
		return "", Place{}, fmt.Errorf("%.200q names no partition of a cell", label)
	}
	return cell, p, nil
}
