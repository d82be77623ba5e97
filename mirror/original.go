package mirror

import (
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// place is a path below the top of the original or of the copy, such as "/a/b".
type place string

const top place = ""

// parent is not for the top.
func (p place) parent() place { return p[:strings.LastIndexByte(string(p), '/')] }

func (p place) name() string { return string(p[strings.LastIndexByte(string(p), '/')+1:]) }

// node is a node of the original.
type node struct {
	client.File
	// hidden says that the mirror may not read it, and has only its metadata.
	hidden bool
	// implied says that it is known only as the ancestor of another.
	implied bool
}

// original is the source's subtree, as far as Follow has shown it.
//
// A partitioned source orders changes only within one directory, so a child may
// be known before its parent is, or after the parent has gone or become a file.
// Whatever has nodes below it therefore counts as a directory for that long.
type original struct {
	nodes map[place]node
	// below counts the nodes under each place that has any.
	below map[place]int
	// hidden has the places of the nodes that are so.
	hidden map[place]struct{}
}

func newOriginal() *original {
	return &original{map[place]node{}, map[place]int{}, map[place]struct{}{}}
}

func (o *original) put(p place, n node) {
	if _, known := o.nodes[p]; !known {
		o.count(p, 1)
	}
	o.nodes[p] = n
	if delete(o.hidden, p); n.hidden {
		o.hidden[p] = struct{}{}
	}
}

func (o *original) remove(p place) {
	if _, known := o.nodes[p]; known {
		o.count(p, -1)
	}
	delete(o.nodes, p)
	delete(o.hidden, p)
}

func (o *original) count(p place, change int) {
	for p != top {
		p = p.parent()
		if o.below[p] += change; o.below[p] == 0 {
			delete(o.below, p)
		}
	}
}

func (o *original) exists() bool {
	_, known := o.nodes[top]
	return known
}

// at returns what the copy should have at a place, if anything.
func (o *original) at(p place) (node, bool) {
	n, known := o.nodes[p]
	if o.below[p] > 0 && !n.Stat.Directory {
		// Until its ACL names are known, it must not show its children's names to all who read its parent.
		closed := client.ACL{Read: api.Admins, Write: api.Admins, Change: api.Admins}
		return node{File: client.File{Stat: client.Stat{Directory: true, ACL: closed}}, implied: true}, true
	}
	return n, known
}
