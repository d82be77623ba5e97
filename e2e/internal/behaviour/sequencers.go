package behaviour

import (
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

var sequencerCases = []testCase{
	sequencerDescribesItsHold,
	sequencerEndsWithItsHold,
	sharedHoldsEndSeparately,
	sequencerCannotBeForged,
	setSequencerFencesAHandle,
	fencedWaiterIsNotGranted,
}

func sequencerDescribesItsHold(e *env) {
	u := e.user()
	path := "/ls/" + must(u.Status(e.ctx))(e).GetCell() + strings.TrimPrefix(e.path("f"), api.Root)
	var fence uint64
	for _, mode := range []client.LockOptions{exclusive, shared} {
		h, sequencer := u.lock("f", mode)
		equal(e, "GetSequencer", must(h.GetSequencer(e.ctx))(e), sequencer)
		hold := must(sequencer.Hold())(e)
		equal(e, "the hold", hold, api.Hold{Path: path, Shared: mode.Shared, LockGeneration: 1, Fence: hold.Fence})
		e.check(hold.Fence > fence, "the fence is %d, after %d on an earlier instance", hold.Fence, fence)
		fence = hold.Fence
		e.ok(h.Delete(e.ctx))
	}
}

func sequencerEndsWithItsHold(e *env) {
	u, checker := e.user(), e.user()
	for name, end := range map[string]func(client.Handle){
		"released": func(h client.Handle) { e.ok(h.Release(e.ctx)) },
		"closed":   func(h client.Handle) { h.Close(e.ctx) },
		"deleted":  func(client.Handle) { e.cell.remove("deleted") },
	} {
		h, sequencer := u.lock(name, exclusive)
		e.check(checker.valid(sequencer), "a new sequencer is not valid")
		end(h)
		e.check(!checker.valid(sequencer) && !e.cell.valid(sequencer), "a sequencer is valid though %s", name)
		h.Close(e.ctx)
		_, next := u.lock(name, exclusive)
		e.check(checker.valid(next), "the next holder's sequencer is not valid")
		e.check(!checker.valid(sequencer), "the next hold revived a sequencer that was %s", name)
	}
}

func sharedHoldsEndSeparately(e *env) {
	u, checker := e.user(), e.user()
	first, a := u.lock("f", shared)
	e.check(checker.valid(a), "the first sequencer is not valid")
	_, b := u.lock("f", shared)
	equal(e, "validity with both holding", []bool{checker.valid(a), checker.valid(b)}, []bool{true, true})
	e.ok(first.Release(e.ctx))
	c := must(first.Acquire(e.ctx, shared))(e)
	equal(e, "validity after one let go and came back", []bool{checker.valid(a), checker.valid(b), checker.valid(c)}, []bool{false, true, true})
}

func sequencerCannotBeForged(e *env) {
	u := e.user()
	_, genuine := u.lock("f", shared)
	_, other := u.lock("g", shared)
	forgeries := []api.Sequencer{
		must(genuine.Hold())(e).Sequencer(""),
		must(genuine.Hold())(e).Sequencer("guess"),
		api.Sequencer(strings.Replace(string(genuine), "shared", "exclusive", 1)),
		api.Sequencer(strings.Replace(string(genuine), ":1:", ":2:", 1)),
		api.Sequencer(strings.TrimSuffix(string(other), "g") + "f"),
	}
	defer e.unchanged()()
	for _, forged := range forgeries {
		e.check(!u.valid(forged) && !e.cell.valid(forged), "%q is valid, and the cell issued %q", forged, genuine)
		_, err := u.Commit(e.ctx, client.Transaction{Sequencers: []api.Sequencer{genuine, forged}, Do: []client.Operation{e.put("data", "")}})
		e.refused(err, api.ErrStaleSequencer, "not valid")
	}
	e.refused(errOf(u.CheckSequencer(e.ctx, "rubbish")), api.ErrInvalid, "not a sequencer")
}

func setSequencerFencesAHandle(e *env) {
	lock, sequencer := e.user().lock("lock", exclusive)
	u := e.user()
	writer := u.open("data", client.OpenOptions{Write: true, ChangeACL: true, Create: client.MustCreate})
	reader := u.open("data", client.OpenOptions{})
	e.ok(writer.SetSequencer(e.ctx, sequencer))
	e.ok(reader.SetSequencer(e.ctx, sequencer))
	must(writer.SetContents(e.ctx, []byte("in time")))(e)
	equal(e, "the contents", must(reader.GetContentsAndStat(e.ctx))(e).Contents, "in time")

	e.ok(lock.Release(e.ctx))
	verify := e.unchanged()
	for _, err := range append(everyCall(e.ctx, writer, sequencer), errOf(reader.GetContentsAndStat(e.ctx)), reader.SetSequencer(e.ctx, sequencer)) {
		e.refused(err, api.ErrStaleSequencer, "not valid")
	}
	verify()

	sequencer = must(lock.Acquire(e.ctx, exclusive))(e)
	e.ok(writer.SetSequencer(e.ctx, sequencer))
	e.ok(reader.SetSequencer(e.ctx, sequencer))
	must(writer.SetContents(e.ctx, []byte("under the next hold")))(e)
	equal(e, "the contents", must(reader.GetContentsAndStat(e.ctx))(e).Contents, "under the next hold")
}

func fencedWaiterIsNotGranted(e *env) {
	u := e.user()
	lock, sequencer := u.lock("lock", exclusive)
	holder, waiter := u.holder("data", exclusive), u.open("data", forWriting)
	e.ok(waiter.SetSequencer(e.ctx, sequencer))
	waiting := holder.queue(e.ctx, waiter, client.LockOptions{Contents: []byte("too late")})
	e.ok(lock.Release(e.ctx))
	e.ok(holder.Release(e.ctx))
	e.refused(errOf(waiting.wait(e)), api.ErrStaleSequencer, "not valid")
	equal(e, "the contents", e.cell.read("data"), "")
	equal(e, "the lock", e.cell.stat("data").Lock, client.Free)
}
