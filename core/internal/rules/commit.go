package rules

import (
	"cmp"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// commit checks the request's form, then its conditions, then whether each
// operation can be done, and only then changes anything.
func (m *Master) commit(c *Call, r *chubbyv1.CommitRequest) (*chubbyv1.CommitResponse, error) {
	operations := r.GetOperations()
	paths, err := m.commitPaths(r)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(m.permitCommit(c.who, paths, r), admitResult(c, len(operations))); err != nil {
		return nil, err
	}
	if err := m.requireSequencers(r.GetSequencers(), cmp.Or(paths...), paths[:len(operations)]); err != nil {
		return nil, err
	}
	for i, condition := range r.GetConditions() {
		if err := m.checkCondition(paths[len(operations)+i], condition); err != nil {
			return nil, err
		}
	}
	paths = paths[:len(operations)]
	var growth usage
	var stored int64
	var writes bool
	for i, op := range operations {
		more, err := m.checkOperation(paths[i], op)
		if err != nil {
			return nil, err
		}
		growth, stored = growth.plus(more), stored+more.stored(paths[i])
		writes = writes || op.GetRemove() == nil
	}
	if writes {
		if err := cmp.Or(m.admitSubtree(m.nodes[parentOf(paths[0])], growth), m.admitSpace(stored)); err != nil {
			return nil, err
		}
	}
	if err := m.recallForCommit(paths, operations); err != nil {
		return nil, err
	}
	if len(paths) > 0 && !m.clearToOperate(paths, operations) {
		return nil, errBlocked
	}
	response := &chubbyv1.CommitResponse{}
	for i, op := range operations {
		response.Stats = append(response.Stats, m.shown(c.who.principal, m.operate(paths[i], op)))
	}
	response.Revision = m.revision(m.version)
	return response, nil
}

// permitCommit needs the right to write the first paths, which are the operations', and to know of the rest.
func (m *Master) permitCommit(who actor, paths []string, r *chubbyv1.CommitRequest) error {
	for i, path := range paths {
		err := m.permitKnowing(who.principal, path)
		if i < len(r.GetOperations()) {
			err = m.permitOperation(who.principal, path, r.GetOperations()[i], r.GetSequencers())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// commitPaths checks a request's form. It returns the paths of the operations and then of the conditions.
func (m *Master) commitPaths(r *chubbyv1.CommitRequest) ([]string, error) {
	if max(len(r.GetOperations()), len(r.GetConditions()), len(r.GetSequencers())) > api.MaxCommitItems {
		return nil, api.Errorf(api.ErrTooLarge, "a commit has at most %d operations, and as many conditions and sequencers", api.MaxCommitItems)
	}
	var paths []string
	add := func(given string) error {
		path, err := m.canonical(given)
		if err == nil && len(paths) > 0 && parentOf(path) != parentOf(paths[0]) {
			err = api.Errorf(api.ErrInvalid, "%q and %q are in different directories, which one commit cannot span", paths[0], path)
		}
		paths = append(paths, path)
		return err
	}
	size, seen := 0, map[string]bool{}
	for i, op := range r.GetOperations() {
		if err := cmp.Or(add(op.GetPath()), m.checkForm(op)); err != nil {
			return nil, err
		}
		if seen[paths[i]] {
			return nil, api.Errorf(api.ErrInvalid, "%q has two operations in one commit", paths[i])
		}
		seen[paths[i]] = true
		size += len(paths[i]) + len(op.GetPut().GetContents())
	}
	if size > api.MaxCommitBytes {
		return nil, api.Errorf(api.ErrTooLarge, "a commit of %d bytes is over the limit of %d (1 MiB)", size, api.MaxCommitBytes)
	}
	for _, c := range r.GetConditions() {
		if err := add(c.GetPath()); err != nil {
			return nil, err
		}
		if c.GetAbsent() && c.GetInstance()|c.GetContentGeneration()|c.GetVersion() != 0 {
			return nil, api.Errorf(api.ErrInvalid, "the condition on %q asks for absence and for a number", c.GetPath())
		}
	}
	return paths, nil
}

func (m *Master) checkForm(op *chubbyv1.Operation) error {
	if op.GetAction() == nil {
		return api.Errorf(api.ErrInvalid, "the operation on %.100q has no action", op.GetPath())
	}
	put := op.GetPut()
	switch put.GetExpiry().(type) {
	case *chubbyv1.Put_TtlMs:
		if put.GetTtlMs() <= 0 || millis(put.GetTtlMs()) > api.MaxTTL {
			return api.Errorf(api.ErrInvalid, "a time to live of %d ms is outside the range of 1 ms to 100 years", put.GetTtlMs())
		}
	case *chubbyv1.Put_ExpiresUnixMs:
		if at := put.GetExpiresUnixMs(); at <= 0 || millis(at-m.now.UnixMs) > api.MaxTTL {
			return api.Errorf(api.ErrInvalid, "an expiry at Unix time %d ms is before 1970 or over 100 years away", at)
		}
	}
	return cmp.Or(checkCopyForm(op), api.CheckContents(put.GetContents()))
}

func (m *Master) checkCondition(path string, c *chubbyv1.Condition) error {
	n := m.nodes[path]
	switch {
	case n == nil && c.GetAbsent():
		return nil
	case n == nil:
		return api.Errorf(api.ErrConditionFailed, "%q does not exist", path)
	case c.GetAbsent():
		return api.Errorf(api.ErrConditionFailed, "%q already exists", path)
	}
	given := func(number uint64) *uint64 {
		if number == 0 {
			return nil
		}
		return &number
	}
	return cmp.Or(
		compare(path, "instance", given(c.GetInstance()), n.stat().GetInstance()),
		compare(path, "content generation", given(c.GetContentGeneration()), n.stat().GetContentGeneration()),
		compare(path, "version", given(c.GetVersion()), n.stat().GetVersion()),
	)
}

// checkOperation returns by how much the operation changes its directory's usage.
func (m *Master) checkOperation(path string, op *chubbyv1.Operation) (usage, error) {
	n, contents := m.nodes[path], op.GetPut().GetContents()
	switch {
	case n == nil && (op.GetRemove() != nil || op.GetAmend() != nil):
		return usage{}, notFound(path)
	case op.GetAmend() != nil:
		return usage{}, nil
	case n == nil:
		return usage{int64(len(contents)), 1}, m.checkCreate(path, op.GetMakeDirectory() != nil, contents)
	case op.GetRemove() != nil:
		return usage{-int64(len(n.state.GetContents())), -1}, n.checkRemove()
	case op.GetMakeDirectory() != nil:
		return usage{}, exists(path)
	default:
		growth := usage{bytes: int64(len(contents) - len(n.state.GetContents()))}
		return growth, cmp.Or(n.mustBeFile(), checkACLFile(path, contents), m.admitUsage(path, n.usage, growth))
	}
}

func (m *Master) operate(path string, op *chubbyv1.Operation) *chubbyv1.Stat {
	n := m.nodes[path]
	var next *chubbyv1.Change
	switch {
	case op.GetRemove() != nil:
		return m.remove(n)
	case n == nil:
		n, next = m.creation(path, op.GetMakeDirectory() != nil)
	default:
		next = n.draft()
	}
	if put := op.GetPut(); put != nil {
		m.write(next, put.GetContents(), nil)
		switch {
		case put.GetTtlMs() != 0:
			// The clock's reading is rounded down, and an expiry is never early.
			next.Stat.ExpiresUnixMs = m.now.UnixMs + 1 + put.GetTtlMs()
		case !put.GetKeepExpiry():
			next.Stat.ExpiresUnixMs = put.GetExpiresUnixMs()
		}
	}
	if op.GetCopy() != nil || op.GetAmend() != nil {
		return m.applyCopy(n, next, op.GetCopy())
	}
	return m.apply(n, next)
}
