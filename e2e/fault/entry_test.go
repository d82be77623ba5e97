package fault

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/history"
)

// workerLease is short so that sessions expire, and so that a dead cacher costs little time.
const workerLease = api.MinLease

// An entryPoint is a way to reach the cell's files. To put another under test,
// add it to entryPoints: it gets a process of its own, and the same faults and checks.
type entryPoint struct {
	name string
	// kinds are the calls that it can make.
	kinds []history.Kind
	// serve, if set, starts what lies between a client and the cell, and returns its addresses.
	serve func(*cell) []string
	// open runs in the worker's process.
	open func(access) (entry, error)
	// lockless keeps a library from taking locks, so that behind a proxy it writes with no session at the master.
	lockless bool
}

// entry makes calls on files. One that is a *library takes locks too.
type entry interface {
	// call fills in the outcome and what was read. A conditional call is given
	// the tag that came with op.Expected, or "" if that is absence. A Read returns one.
	call(ctx context.Context, op *history.Op, tag string) string
}

var fileKinds = []history.Kind{history.Read, history.List, history.Write, history.Swap, history.Commit, history.Append}

// The first of entryPoints caches.
var entryPoints = []entryPoint{
	{name: "cached", kinds: fileKinds, open: openLibrary(0)},
	{name: "proxied", kinds: fileKinds, serve: serveProxies, open: openLibrary(0)},
	{name: "tiered", kinds: fileKinds, serve: serveTiers, open: openLibrary(0)},
	{name: "lockless", kinds: fileKinds, serve: serveProxies, open: openLibrary(0), lockless: true},
	{name: "uncached", kinds: fileKinds, open: openLibrary(client.NoCache)},
	{name: "rest", kinds: restKinds, serve: serveREST, open: openREST},
}

// library is the Go library as an entry.
type library struct{ *client.Client }

func openLibrary(cacheBytes int) func(access) (entry, error) {
	return func(a access) (entry, error) {
		connection, err := a.connect(client.Config{CacheBytes: cacheBytes, Lease: workerLease})
		return &library{connection}, err
	}
}

func (l *library) call(ctx context.Context, op *history.Op, tag string) string {
	switch op.Kind {
	case history.Read:
		file, err := l.ReadFile(ctx, op.Target())
		if errors.Is(err, api.ErrNotFound) {
			op.Outcome = history.OK
			return ""
		}
		op.Value = file.Contents
		conclude(op, err, "")
		return fmt.Sprint(file.Stat.Instance, file.Stat.ContentGeneration)
	case history.List:
		listing, err := l.ReadDir(ctx, op.Path)
		for child := range listing.All() {
			op.Checksums[child.Name[0]-'0'] = child.Stat.Checksum
		}
		conclude(op, err, "")
	default:
		_, err := l.Commit(ctx, transaction(*op, tag))
		conclude(op, err, api.ErrConditionFailed)
	}
	return ""
}

func transaction(op history.Op, tag string) (t client.Transaction) {
	if op.Kind != history.Write {
		condition := client.Condition{Path: op.Target(), Absent: tag == ""}
		_, _ = fmt.Sscan(tag, &condition.Instance, &condition.ContentGeneration) // Absence has no numbers.
		t.If = append(t.If, condition)
	}
	for _, path := range op.Writes() {
		t.Do = append(t.Do, client.Operation{Path: path, Contents: []byte(op.Value)})
	}
	if op.Value == "" {
		t.Do = append(t.Do, client.Operation{Action: client.Remove, Path: op.Target()})
	}
	return t
}

// conclude takes each kind of error at its word. refusal is the kind that the call gives if its condition fails.
func conclude(op *history.Op, err error, refusal api.Kind) {
	if op.Outcome = history.OK; err == nil {
		return
	}
	op.Error = err.Error()
	switch api.KindOf(err) {
	case refusal:
		op.Outcome = history.Refused
	case api.ErrOutcomeUnknown:
		op.Outcome = history.Unknown
	case api.ErrUnavailable, api.ErrCanceled, api.ErrSessionExpired:
		op.Outcome = history.Failed
	default:
		op.Outcome = history.Broken
	}
}

// callTimeout is mostly long enough for a fail-over, so that calls are retried
// across it, and sometimes so short that they are abandoned half-way.
func callTimeout(draw int) time.Duration {
	if draw%10 == 0 {
		return time.Duration(1+draw/10%20) * time.Millisecond
	}
	return 10 * time.Second
}
