package client

import (
	"context"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
)

// read goes by path, so that all handles share the cache, and then checks the instance.
func (h Handle) read(ctx context.Context, kind cache.Kind) (*entry, error) {
	o, err := h.get()
	if err != nil {
		return nil, err
	}
	e, err := h.readInstance(ctx, &o, kind)
	if err == nil && o.required != "" {
		// Checked after the read: a hold that lasts now lasted then.
		err = o.cell.client.requireSequencer(ctx, o.required)
	}
	return e, err
}

func (h Handle) readInstance(ctx context.Context, o *opened, kind cache.Kind) (e *entry, err error) {
	if e = o.session.hit(kind, o.rest); e == nil {
		if e, err = h.readUncached(ctx, kind); err != nil {
			return nil, err
		}
	}
	if e.absent != nil || e.file.Stat.Instance != o.instance {
		return nil, errDeleted
	}
	return e, nil
}

func (h Handle) readUncached(ctx context.Context, kind cache.Kind) (*entry, error) {
	o, ctx, end, err := h.begin(ctx)
	if err != nil {
		return nil, err
	}
	defer end()
	var e *entry
	if q := (query{place: o.place, kind: kind}); o.among(o.cell.partsSoFar(), kind) == o.session.part {
		e, err = o.session.read(ctx, q)
	} else {
		e, err = q.answer(ctx)
	}
	if api.KindOf(err) == api.ErrWrongType { // The file in the way may be a later instance.
		if _, statErr := h.GetStat(ctx); statErr != nil {
			return nil, statErr
		}
	}
	return e, err
}

// GetContentsAndStat returns the file's current contents and metadata.
func (h Handle) GetContentsAndStat(ctx context.Context) (File, error) {
	e, err := h.read(ctx, cache.Contents)
	if err != nil {
		return File{}, err
	}
	if e.file.Stat.Directory {
		o, _ := h.get()
		return File{}, notAFile(o.path)
	}
	return e.file, nil
}

// GetStat returns the node's current metadata.
func (h Handle) GetStat(ctx context.Context) (Stat, error) {
	e, err := h.read(ctx, cache.Stat)
	if err != nil {
		return Stat{}, err
	}
	return e.file.Stat, nil
}

// ReadDir returns the directory's children, as [Client.ReadDir] does.
func (h Handle) ReadDir(ctx context.Context) (Listing, error) {
	e, err := h.read(ctx, cache.Listing)
	if err != nil {
		return Listing{}, err
	}
	return Listing{e.listing}, nil
}

// writeHandle makes a changing call on the handle's counterpart.
func writeHandle[R any](ctx context.Context, h Handle, send func(context.Context, *link.Master, *chubbyv1.Call, handleName) (R, error)) (none R, err error) {
	o, ctx, end, err := h.beginRemote(ctx)
	if err != nil {
		return none, err
	}
	defer end()
	s, r := o.session, o.remote
	// The master cannot know that a light handle has ended.
	if cause := context.Cause(r.valid); cause != nil && s.nameOf(r, s.currentID()).light != nil {
		return none, cause
	}
	return write(ctx, s, func(m *link.Master, call *chubbyv1.Call) (R, error) {
		return send(ctx, m, call, s.nameOf(r, call.GetSession()))
	})
}

// SetContents replaces the file's contents. It keeps the file's expiry.
func (h Handle) SetContents(ctx context.Context, contents []byte) (Stat, error) {
	return h.setContents(ctx, contents, nil)
}

// CompareAndSetContents replaces the file's contents if generation is its
// content generation, and otherwise fails with api.ErrConditionFailed.
func (h Handle) CompareAndSetContents(ctx context.Context, generation uint64, contents []byte) (Stat, error) {
	return h.setContents(ctx, contents, &generation)
}

func (h Handle) setContents(ctx context.Context, contents []byte, generation *uint64) (Stat, error) {
	if err := api.CheckContents(contents); err != nil {
		return Stat{}, err
	}
	r, err := writeHandle(ctx, h, func(ctx context.Context, m *link.Master, call *chubbyv1.Call, name handleName) (*chubbyv1.SetContentsResponse, error) {
		return m.SetContents(ctx, &chubbyv1.SetContentsRequest{Call: call, Handle: name.id, Light: name.light, Contents: contents, IfGeneration: generation})
	})
	return statFromWire(r.GetStat()), err
}

// SetACL changes the node's ACL names. An empty name is left as it is.
func (h Handle) SetACL(ctx context.Context, acl ACL) (Stat, error) { return h.setACL(ctx, acl, nil) }

// CompareAndSetACL is SetACL, if generation is the node's ACL generation.
func (h Handle) CompareAndSetACL(ctx context.Context, generation uint64, acl ACL) (Stat, error) {
	return h.setACL(ctx, acl, &generation)
}

func (h Handle) setACL(ctx context.Context, acl ACL, generation *uint64) (Stat, error) {
	names, err := acl.wire()
	if err != nil {
		return Stat{}, err
	}
	r, err := writeHandle(ctx, h, func(ctx context.Context, m *link.Master, call *chubbyv1.Call, name handleName) (*chubbyv1.SetACLResponse, error) {
		return m.SetACL(ctx, &chubbyv1.SetACLRequest{Call: call, Handle: name.id, Light: name.light, Acl: names, IfGeneration: generation})
	})
	return statFromWire(r.GetStat()), err
}

// Delete deletes the node, which must have no children. The handle must still be closed.
func (h Handle) Delete(ctx context.Context) error {
	_, err := writeHandle(ctx, h, func(ctx context.Context, m *link.Master, call *chubbyv1.Call, name handleName) (*chubbyv1.DeleteResponse, error) {
		return m.Delete(ctx, &chubbyv1.DeleteRequest{Call: call, Handle: name.id, Light: name.light})
	})
	if o, _ := h.get(); err == nil && o.remote != nil {
		// The cell keeps a deleted node's lock until its holder shows that it knows.
		o.remote.invalidate(errDeleted)
		select {
		case <-o.release(nil): //nolint:errcheck // The node is deleted, however the release ends.
		case <-ctx.Done():
		}
	}
	return err
}

// SetSequencer makes the handle's later calls fail with api.ErrStaleSequencer
// once the sequencer, of a lock in the same cell, is no longer valid. It fails
// in that way itself if the sequencer is invalid already.
func (h Handle) SetSequencer(ctx context.Context, sequencer api.Sequencer) error {
	if _, err := sequencer.Hold(); err != nil {
		return err
	}
	o, err := h.get()
	if err != nil {
		return err
	}
	if o.remote != nil {
		err = h.setRemoteSequencer(ctx, o, string(sequencer))
	} else if _, err = h.readInstance(ctx, &o, cache.Stat); err == nil {
		err = o.cell.client.requireSequencer(ctx, sequencer)
	}
	if err == nil && h.lock() {
		h.state.required = sequencer
		h.state.mu.Unlock()
	}
	return err
}

func (h Handle) setRemoteSequencer(ctx context.Context, o opened, sequencer string) error {
	s, r := o.session, o.remote
	for {
		var told string
		_, err := writeHandle(ctx, h, func(ctx context.Context, m *link.Master, call *chubbyv1.Call, name handleName) (*chubbyv1.SetSequencerResponse, error) {
			told = name.id
			return m.SetSequencer(ctx, &chubbyv1.SetSequencerRequest{Call: call, Handle: name.id, Light: name.light, Sequencer: sequencer})
		})
		if err != nil {
			return err
		}
		s.mu.Lock()
		r.description.Sequencer = sequencer
		s.mu.Unlock()
		// The handle may meanwhile have been on its way to the master, without the sequencer.
		if err := s.inTurn(ctx, func(context.Context) error { return nil }); err != nil {
			return outcomeUnknown(ctx, err)
		}
		if id := s.nameOf(r, s.currentID()).id; id == "" || id == told {
			return nil
		}
	}
}
