package client

import (
	"context"
	"errors"
	"path"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// Transaction is what [Client.Commit] applies: all of it, or nothing. Its
// paths are children of one directory, and no path has two operations.
type Transaction struct {
	// If holds conditions, which fail with api.ErrConditionFailed.
	If []Condition
	// Sequencers must be valid, or the error is api.ErrStaleSequencer. They
	// may name any lock of the same cell.
	Sequencers []api.Sequencer
	Do         []Operation
	// Parents first creates the directory and its ancestors if they are
	// missing. That is a step of its own.
	Parents bool
}

// Condition holds if the node exists and every non-zero number matches its
// [Stat]; or, with Absent, if the node does not exist.
type Condition struct {
	Path              string
	Absent            bool
	Instance          uint64
	ContentGeneration uint64
	Version           uint64
}

// Action is what an [Operation] does.
type Action uint8

const (
	// Put creates or replaces a file.
	Put Action = iota
	// MakeDirectory creates a directory, and fails if the path exists.
	MakeDirectory
	// Remove deletes a file or an empty directory, and fails if there is none.
	Remove
	// Amend changes only the metadata of a node, to what [Operation.Copy] says.
	// Without that it makes a mirror's copy an ordinary node, which an admin may do too.
	Amend
)

// Operation is one step of a [Transaction].
type Operation struct {
	Action Action
	Path   string
	// Contents and the fields after it are for [Put]. With none of TTL, Expires
	// and KeepExpiry, the file is left without an expiry.
	Contents []byte
	// TTL has the file deleted this long from now, rounded up to a millisecond.
	TTL        time.Duration
	Expires    time.Time
	KeepExpiry bool
	// Copy is for mirrors. With any action but Remove, it makes the node a copy.
	Copy *Copy
}

// Revision is a point in the history of a cell. It is opaque.
type Revision string

// Committed is the result of a [Transaction].
type Committed struct {
	// Stats has one entry for each operation.
	Stats []Stat
	// Revision, as [FollowOptions.After], gives exactly the later changes; in a cell of several partitions, a snapshot.
	Revision Revision
}

// Commit applies a transaction atomically. It returns once every cache has
// dropped what it changes, so a client that died while caching one of its
// nodes delays it until that client's lease is over.
func (c *Client) Commit(ctx context.Context, t Transaction) (Committed, error) {
	request, first, err := c.commitRequest(ctx, t)
	if err != nil {
		return Committed{}, err
	}
	r, err := withParents(ctx, first, t.Parents, func() (*chubbyv1.CommitResponse, error) {
		return withSessionAt(ctx, first, func(s *session) (*chubbyv1.CommitResponse, error) {
			return write(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.CommitResponse, error) {
				return m.Commit(ctx, &chubbyv1.CommitRequest{
					Call: call, Conditions: request.GetConditions(), Sequencers: request.GetSequencers(), Operations: request.GetOperations(),
				})
			})
		})
	})
	if err != nil {
		return Committed{}, err
	}
	result := Committed{Stats: make([]Stat, len(r.GetStats())), Revision: Revision(r.GetRevision())}
	for i, stat := range r.GetStats() {
		result.Stats[i] = statFromWire(stat)
	}
	return result, nil
}

// commitRequest returns the request without its header, and the place of its first path.
func (c *Client) commitRequest(ctx context.Context, t Transaction) (*chubbyv1.CommitRequest, place, error) {
	first := place{cell: c.local}
	wire := func(name string) (string, error) {
		p, err := c.route(ctx, name)
		if first.path == "" {
			first = p
		}
		if err == nil && p.cell != first.cell {
			err = api.Errorf(api.ErrInvalid, "%q and %q are in different cells, which one commit cannot span", first.path, name)
		}
		return p.wire(), err
	}
	request := &chubbyv1.CommitRequest{}
	for _, op := range t.Do {
		converted, err := op.wire()
		if err != nil {
			return nil, first, err
		}
		if converted.Path, err = wire(op.Path); err != nil {
			return nil, first, err
		}
		if converted.Copy, err = op.Copy.wire(); err != nil {
			return nil, first, err
		}
		request.Operations = append(request.Operations, converted)
	}
	for _, cond := range t.If {
		name, err := wire(cond.Path)
		if err != nil {
			return nil, first, err
		}
		request.Conditions = append(request.Conditions, &chubbyv1.Condition{
			Path: name, Absent: cond.Absent, Instance: cond.Instance, ContentGeneration: cond.ContentGeneration, Version: cond.Version,
		})
	}
	for _, sequencer := range t.Sequencers {
		if _, err := sequencer.Hold(); err != nil {
			return nil, first, err
		}
		request.Sequencers = append(request.Sequencers, string(sequencer))
	}
	return request, first, nil
}

func (op Operation) wire() (*chubbyv1.Operation, error) {
	switch op.Action {
	case MakeDirectory:
		return &chubbyv1.Operation{Action: &chubbyv1.Operation_MakeDirectory{MakeDirectory: &chubbyv1.MakeDirectory{}}}, nil
	case Remove:
		return &chubbyv1.Operation{Action: &chubbyv1.Operation_Remove{Remove: &chubbyv1.Remove{}}}, nil
	case Amend:
		return &chubbyv1.Operation{Action: &chubbyv1.Operation_Amend{Amend: &chubbyv1.Amend{}}}, nil
	case Put:
	default:
		return nil, api.Errorf(api.ErrInvalid, "the operation on %q has the unknown action %d", op.Path, op.Action)
	}
	put := &chubbyv1.Put{Contents: op.Contents}
	const roundUp = time.Millisecond - 1 // An expiry is never early.
	switch ttl, at := op.TTL != 0, !op.Expires.IsZero(); {
	case ttl && at, op.KeepExpiry && (ttl || at):
		return nil, api.Errorf(api.ErrInvalid, "the put of %q has more than one of TTL, Expires and KeepExpiry", op.Path)
	case ttl:
		put.Expiry = &chubbyv1.Put_TtlMs{TtlMs: (op.TTL + roundUp).Milliseconds()}
	case at:
		put.Expiry = &chubbyv1.Put_ExpiresUnixMs{ExpiresUnixMs: op.Expires.Add(roundUp).UnixMilli()}
	case op.KeepExpiry:
		put.Expiry = &chubbyv1.Put_KeepExpiry{KeepExpiry: true}
	}
	return &chubbyv1.Operation{Action: &chubbyv1.Operation_Put{Put: put}}, api.CheckContents(op.Contents)
}

// withParents runs create and, if parents is set and something was missing,
// runs it again after making p's directory.
func withParents[R any](ctx context.Context, p place, parents bool, create func() (R, error)) (R, error) {
	result, err := create()
	if !parents || p.rest == "" || !errors.Is(err, api.ErrNotFound) {
		return result, err
	}
	if err := p.cell.client.MkdirAll(ctx, path.Dir(p.path)); err != nil {
		return result, err
	}
	return create()
}

// do commits one operation.
func (c *Client) do(ctx context.Context, op Operation, parents bool) (Stat, error) {
	result, err := c.Commit(ctx, Transaction{Do: []Operation{op}, Parents: parents})
	if err != nil {
		return Stat{}, err
	}
	return result.Stats[0], nil
}

// WriteFile creates or replaces a file in a directory that exists.
// [Client.Commit] adds conditions, sequencers, expiry and missing parents.
func (c *Client) WriteFile(ctx context.Context, path string, contents []byte) (Stat, error) {
	return c.do(ctx, Operation{Path: path, Contents: contents}, false)
}

// Remove deletes a file or an empty directory.
func (c *Client) Remove(ctx context.Context, path string) error {
	_, err := c.do(ctx, Operation{Action: Remove, Path: path}, false)
	return err
}

// Mkdir creates a directory in one that exists.
func (c *Client) Mkdir(ctx context.Context, path string) error {
	_, err := c.do(ctx, Operation{Action: MakeDirectory, Path: path}, false)
	return err
}

// MkdirAll creates a directory and its ancestors, where they are missing.
func (c *Client) MkdirAll(ctx context.Context, path string) error {
	for {
		_, err := c.do(ctx, Operation{Action: MakeDirectory, Path: path}, true)
		if !errors.Is(err, api.ErrExists) {
			return err
		}
		p, err := c.route(ctx, path)
		if err != nil {
			return err
		}
		// Uncached, so that making a directory does not make us one of its cachers.
		e, err := query{place: p}.fetch(ctx, nil, false)
		switch {
		case err != nil:
			return err
		case e.absent != nil: // Deleted meanwhile.
		case e.file.Stat.Directory:
			return nil
		default:
			return api.Errorf(api.ErrWrongType, "%q is a file, not a directory", path)
		}
	}
}
