package main

import (
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/chubby/chubby/client"
)

// node is a file or directory as --json shows it.
type node struct {
	Path              string    `json:"path"`
	Type              string    `json:"type"`
	Size              int       `json:"size"`
	Ephemeral         bool      `json:"ephemeral"`
	Instance          uint64    `json:"instance"`
	ContentGeneration uint64    `json:"content_generation"`
	LockGeneration    uint64    `json:"lock_generation"`
	ACLGeneration     uint64    `json:"acl_generation"`
	Checksum          string    `json:"checksum"`
	Lock              string    `json:"lock"`
	Holders           int       `json:"holders"`
	ACL               nodeACL   `json:"acl"`
	Expires           time.Time `json:"expires,omitzero"`
	Mirror            string    `json:"mirror,omitempty"`
	// Revision is that of the write which gave this node.
	Revision client.Revision `json:"revision,omitempty"`
	// A JSON string cannot carry bytes that are not UTF-8, so those go in base64.
	Contents       *string `json:"contents,omitempty"`
	ContentsBase64 []byte  `json:"contents_base64,omitempty"`
}

type nodeACL struct {
	Read   string `json:"read"`
	Write  string `json:"write"`
	Change string `json:"change"`
}

func newNode(path string, stat client.Stat) node {
	n := node{
		Path: path, Type: "file", Size: stat.Size, Ephemeral: stat.Ephemeral,
		Instance: stat.Instance, ContentGeneration: stat.ContentGeneration,
		LockGeneration: stat.LockGeneration, ACLGeneration: stat.ACLGeneration,
		Checksum: fmt.Sprintf("%016x", stat.Checksum),
		Lock:     stat.Lock.String(), Holders: stat.Holders,
		ACL: nodeACL(stat.ACL), Expires: stat.Expires.UTC(), Mirror: stat.Mirror.Name,
	}
	if stat.Directory {
		n.Type = "directory"
	}
	return n
}

func (n node) withContents(contents string) node {
	if utf8.ValidString(contents) {
		n.Contents = &contents
	} else {
		n.ContentsBase64 = []byte(contents)
	}
	return n
}

// remarks returns what is unusual about a node, for a listing.
func remarks(stat client.Stat) []string {
	var all []string
	if stat.Mirror.Name != "" {
		all = append(all, "copy")
	}
	if stat.Ephemeral {
		all = append(all, "ephemeral")
	}
	if stat.Lock != client.Free {
		all = append(all, "locked "+stat.Lock.String())
	}
	if !stat.Expires.IsZero() {
		all = append(all, "expires "+stat.Expires.UTC().Format(time.RFC3339))
	}
	return all
}
