package client

import (
	"iter"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// LockMode says how a lock is held.
type LockMode uint8

// The values match the protocol's.
const (
	Free LockMode = iota
	Exclusive
	Shared
)

func (m LockMode) String() string {
	switch m {
	case Exclusive:
		return "exclusive"
	case Shared:
		return "shared"
	default:
		return "free"
	}
}

// ACL names a node's access control lists: for reading, for writing and
// locking, and for changing these names.
type ACL struct{ Read, Write, Change string }

func (a ACL) wire() (*chubbyv1.ACL, error) {
	for _, name := range []string{a.Read, a.Write, a.Change} {
		if err := api.CheckComponent(name); name != "" && err != nil {
			return nil, api.Errorf(api.ErrInvalid, "ACL %w", err)
		}
	}
	return &chubbyv1.ACL{Read: a.Read, Write: a.Write, Change: a.Change}, nil
}

// Stat is a node's metadata.
type Stat struct {
	// Instance is greater than that of any earlier node with this path.
	Instance uint64
	// ContentGeneration rises with each write, from 1 unless the cell has been restored.
	ContentGeneration uint64
	// LockGeneration rises each time the lock goes from free to held.
	LockGeneration uint64
	// ACLGeneration rises each time the ACL names are written.
	ACLGeneration uint64
	// Version rises with every change to the node, whatever its kind.
	Version uint64
	// Checksum is the XXH64 of the contents.
	Checksum uint64
	Size     int
	ACL      ACL
	// Expires is when the file is deleted, or zero.
	Expires   time.Time
	Holders   int
	Lock      LockMode
	Directory bool
	Ephemeral bool
	// ContentsHeld says that the contents were written during a hold on this
	// node's lock that still lasts.
	ContentsHeld bool
	// Mirror is zero unless a mirror has copied the node from another cell.
	Mirror Mirror
}

func statFromWire(s *chubbyv1.Stat) Stat {
	stat := Stat{
		Instance:          s.GetInstance(),
		ContentGeneration: s.GetContentGeneration(),
		LockGeneration:    s.GetLockGeneration(),
		ACLGeneration:     s.GetAclGeneration(),
		Version:           s.GetVersion(),
		Checksum:          s.GetChecksum(),
		Size:              int(s.GetSize()),
		ACL:               ACL{s.GetAcl().GetRead(), s.GetAcl().GetWrite(), s.GetAcl().GetChange()},
		Holders:           int(s.GetHolders()),
		Lock:              LockMode(s.GetLockMode()),
		Directory:         s.GetDirectory(),
		Ephemeral:         s.GetEphemeral(),
		ContentsHeld:      s.GetContentsHeld(),
		Mirror:            Mirror{s.GetMirror().GetName(), s.GetMirror().GetPrincipal()},
	}
	if ms := s.GetExpiresUnixMs(); ms != 0 {
		stat.Expires = time.UnixMilli(ms)
	}
	return stat
}

// File is a file's contents and metadata at one moment.
type File struct {
	// Contents may be any bytes. It is a string so that the cache can share it.
	Contents string
	Stat     Stat
}

// DirEntry is a child of a directory.
type DirEntry struct {
	Name string
	Stat Stat
}

// Listing is a directory's children, in byte order of their names. It is shared
// with the cache and so cannot be changed.
type Listing struct{ entries []DirEntry }

// Len returns the number of children.
func (l Listing) Len() int { return len(l.entries) }

// At returns child number i.
func (l Listing) At(i int) DirEntry { return l.entries[i] }

// All returns the children in order.
func (l Listing) All() iter.Seq[DirEntry] { return slices.Values(l.entries) }
