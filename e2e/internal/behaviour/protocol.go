package behaviour

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	pb "github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/partition"
)

// These cases are about what the library hides, or does for itself.
var protocolCases = []testCase{
	handlesCannotBeForgedOrBorrowed,
	handleCallsWorkWithoutTheLibrary,
	masterRefusesAPoisonedHandle,
	numberedCallTakesEffectOnce,
	cancelWorksBeforeAndAfterItsCall,
	hangingUpCancelsAnUnnumberedCall,
	endedSessionIsRefused,
	leasesAreAsAsked,
}

func handlesCannotBeForgedOrBorrowed(e *env) {
	owner, other := e.rawSession(api.MaxLease), e.rawSession(api.MaxLease)
	handle := owner.open("f")
	sequencer := api.Sequencer(must(owner.Acquire(e.ctx, &pb.AcquireRequest{Call: owner.call(), Handle: handle}))(e).GetSequencer())
	e.check(len(handle) >= 20 && len(owner.id) >= 20, "handle %q or session %q is short enough to guess", handle, owner.id)
	defer e.unchanged()()
	for s, guesses := range map[*rawSession][]string{other: {handle}, owner: {"1", handle[1:], handle + "A", owner.id, e.path("f")}} {
		for _, guess := range guesses {
			for _, err := range append(s.everyCall(guess, sequencer), wire(s.Poison(e.ctx, &pb.PoisonRequest{Call: s.call(), Handle: guess}))) {
				e.refused(err, api.ErrClosed, "unknown")
			}
			must(s.Close(e.ctx, &pb.CloseRequest{Call: s.call(), Handle: guess}))(e)
		}
	}
	e.refused(wire(other.SetContents(e.ctx, &pb.SetContentsRequest{Handle: handle})), api.ErrInvalid, "needs a session")
	e.check(e.cell.valid(sequencer), "another session's Close released the lock")
}

func handleCallsWorkWithoutTheLibrary(e *env) {
	s := e.rawSession(api.MaxLease)
	e.cell.write("f", "first instance")
	file, list := s.open("f"), &pb.ReadDirRequest{Call: s.call(), Path: e.dir}
	if cell := (partition.Place{Count: e.target.Partitions}); cell.Of(e.dir) == cell.OfChildren(e.dir) {
		list.Path, list.Handle = "", s.open("")
	}
	read := &pb.GetContentsAndStatRequest{Call: s.call(), Handle: file}
	equal(e, "the contents", string(must(s.GetContentsAndStat(e.ctx, read))(e).GetContents()), "first instance")
	entries := must(s.ReadDir(e.ctx, list))(e).GetEntries()
	stat := must(s.GetStat(e.ctx, &pb.GetStatRequest{Call: s.call(), Handle: file}))(e).GetStat()
	e.check(len(entries) == 1 && proto.Equal(entries[0], &pb.DirEntry{Name: "f", Stat: stat}), "the listing is %v, and the file %v", entries, stat)

	get := &pb.GetSequencerRequest{Call: s.call(), Handle: file}
	e.refused(wire(s.GetSequencer(e.ctx, get)), api.ErrNotHeld, "does not hold")
	granted := must(s.Acquire(e.ctx, &pb.AcquireRequest{Call: s.call(), Handle: file}))(e)
	equal(e, "the default mode", granted.GetStat().GetLockMode(), pb.LockMode_LOCK_MODE_EXCLUSIVE)
	equal(e, "the sequencer", must(s.GetSequencer(e.ctx, get))(e).GetSequencer(), granted.GetSequencer())

	e.cell.remove("f")
	e.cell.write("f", "second instance")
	e.refused(wire(s.GetContentsAndStat(e.ctx, read)), api.ErrStaleHandle, "deleted")
	e.refused(wire(s.GetSequencer(e.ctx, get)), api.ErrStaleHandle, "deleted")
}

func (s *rawSession) queue(ctx context.Context, behind subscriber, call *pb.Call, handle string) pending[*pb.AcquireResponse] {
	s.e.Helper()
	p := start(func() (*pb.AcquireResponse, error) {
		return s.Acquire(ctx, &pb.AcquireRequest{Call: call, Handle: handle})
	})
	behind.expect(client.LockConflict, "")
	return p
}

func masterRefusesAPoisonedHandle(e *env) {
	holder, s := e.cell.holder("f", exclusive), e.rawSession(api.MaxLease)
	handle := s.open("f")
	waiting := s.queue(e.ctx, holder, s.call(), handle)
	must(s.Poison(e.ctx, &pb.PoisonRequest{Call: s.call(), Handle: handle}))(e)
	defer e.unchanged()()
	for _, err := range append(s.everyCall(handle, must(holder.GetSequencer(e.ctx))(e)), wire(waiting.wait(e))) {
		e.refused(err, api.ErrClosed, "poisoned")
	}
	must(s.Close(e.ctx, &pb.CloseRequest{Call: s.call(), Handle: handle}))(e)
}

func numberedCallTakesEffectOnce(e *env) {
	s := e.rawSession(api.MaxLease)
	write := func(number uint64) (*pb.CommitResponse, error) {
		return s.Commit(e.ctx, &pb.CommitRequest{Call: s.numbered(number), Operations: rawPut(e.path("f"), nil)})
	}
	first := must(write(1))(e)
	e.cell.write("f", "another's")
	verify := e.unchanged()
	again := must(write(1))(e)
	e.check(proto.Equal(first, again), "the call was answered with %v, and then with %v", first, again)
	e.refused(wire(s.Open(e.ctx, &pb.OpenRequest{Call: s.numbered(1), Path: e.path("f")})), api.ErrInvalid, "another kind")
	verify()

	equal(e, "the next call's generation", must(write(2))(e).GetStats()[0].GetContentGeneration(), 3)
	defer e.unchanged()()
	e.refused(wire(write(1)), api.ErrOutcomeUnknown, "later one")
}

func cancelWorksBeforeAndAfterItsCall(e *env) {
	s := e.rawSession(api.MaxLease)
	handle := s.open("f")
	cancel := func(number uint64) { must(s.Cancel(e.ctx, &pb.CancelRequest{Call: s.numbered(number)}))(e) }

	cancel(1)
	e.refused(wire(s.Acquire(e.ctx, &pb.AcquireRequest{Call: s.numbered(1), Handle: handle})), api.ErrCanceled, "cancelled")
	equal(e, "the holds so far", e.cell.stat("f").LockGeneration, 0)

	must(s.Acquire(e.ctx, &pb.AcquireRequest{Call: s.numbered(2), Handle: handle}))(e)
	cancel(2)
	equal(e, "the lock", e.cell.stat("f").Lock, client.Free)

	must(s.Open(e.ctx, &pb.OpenRequest{Call: s.numbered(3), Path: e.path("g"), Creation: pb.Creation_CREATION_MUST, Ephemeral: true}))(e)
	cancel(3)
	e.check(!e.cell.exists("g"), "a cancelled Open keeps its ephemeral file")

	must(s.Acquire(e.ctx, &pb.AcquireRequest{Call: s.numbered(4), Handle: handle}))(e)
	cancel(2)
	equal(e, "the lock after an old call was cancelled again", e.cell.stat("f").Lock, client.Exclusive)
}

func hangingUpCancelsAnUnnumberedCall(e *env) {
	holder, s := e.cell.holder("f", exclusive), e.rawSession(api.MaxLease)
	ctx, hangUp := context.WithCancel(e.ctx)
	defer hangUp()
	s.queue(ctx, holder, s.call(), s.open("f"))
	hangUp()
	// The next call follows the hang-up on one connection, but may be served just before it.
	next := s.queue(e.ctx, holder, s.call(), s.open("f"))
	e.ok(holder.Release(e.ctx))
	must(next.wait(e))(e)
}

func endedSessionIsRefused(e *env) {
	s := e.rawSession(api.MaxLease)
	handle := s.open("f")
	_, valid := e.cell.lock("lock", exclusive)
	must(s.CloseSession(e.ctx, &pb.CloseSessionRequest{Call: s.call()}))(e)
	defer e.unchanged()()
	for _, s.id = range []string{s.id, "never-was"} {
		for _, err := range append(s.everyCall(handle, valid), wire(s.Commit(e.ctx, &pb.CommitRequest{Call: s.call(), Operations: rawPut(e.path("f"), nil)}))) {
			e.refused(err, api.ErrSessionExpired, "expired or is unknown")
		}
		s.renew(0)
		s.nextUpdate(func(update *pb.SessionUpdate) bool { return update.GetExpired() && update.GetSession() == s.id })
	}
}

func leasesAreAsAsked(e *env) {
	for asked, want := range map[time.Duration]time.Duration{0: api.DefaultLease, api.MaxLease: api.MaxLease} {
		s := e.rawSession(asked)
		renewed := s.nextUpdate(func(update *pb.SessionUpdate) bool { return update.GetLeaseMs() > 0 })
		equal(e, "the renewed lease in ms", renewed.GetLeaseMs(), want.Milliseconds())
	}
}
