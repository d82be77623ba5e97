package client

import (
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// Mirror marks a node as a copy of one in another cell. Only that mirror can
// change it, and nobody can lock it. Its Ephemeral, ContentsHeld and Expires
// describe the original.
type Mirror struct {
	// Name is as [api.MirrorName] gives it, and Principal is who the mirror's worker is.
	Name, Principal string
}

// Copy is the metadata that a mirror carries over. A [Transaction] that has
// one, or that removes a copy, needs the sequencer of [api.MirrorLock].
type Copy struct {
	// Mirror is the mirror's name.
	Mirror string
	ACL    ACL
	// These three are for files. None of them makes the copy go by itself.
	Ephemeral    bool
	ContentsHeld bool
	Expires      time.Time
	// Adopt allows the node to be an ordinary one so far.
	Adopt bool
}

func (c *Copy) wire() (converted *chubbyv1.Copy, err error) {
	if c == nil {
		return converted, nil
	}
	if err := api.CheckComponent(c.Mirror); err != nil {
		return nil, api.Errorf(api.ErrInvalid, "the mirror's %w", err)
	}
	converted = &chubbyv1.Copy{Mirror: c.Mirror, Ephemeral: c.Ephemeral, ContentsHeld: c.ContentsHeld, Adopt: c.Adopt}
	if !c.Expires.IsZero() {
		converted.ExpiresUnixMs = c.Expires.UnixMilli()
	}
	converted.Acl, err = c.ACL.wire()
	return converted, err
}
