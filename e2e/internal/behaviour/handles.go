package behaviour

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

var handleCases = []testCase{
	openCreatesOnlyAsAsked,
	oneOfManyCreatorsWins,
	modesLimitAHandle,
	handleIsBoundToItsInstance,
	closedHandleFails,
	poisonEndsCallsAndKeepsTheLock,
	cancellingEndsOneCallAlone,
}

// everyCall returns the errors of all the calls that need a handle's node.
func everyCall(ctx context.Context, h client.Handle, valid api.Sequencer) []error {
	return []error{
		errOf(h.GetStat(ctx)),
		errOf(h.GetContentsAndStat(ctx)),
		errOf(h.ReadDir(ctx)),
		errOf(h.SetContents(ctx, []byte("lost"))),
		errOf(h.SetACL(ctx, client.ACL{Read: "lost"})),
		errOf(h.TryAcquire(ctx, exclusive)),
		errOf(h.Acquire(ctx, exclusive)),
		h.SetSequencer(ctx, valid),
		h.Delete(ctx),
	}
}

func openCreatesOnlyAsAsked(e *env) {
	u := e.user()
	for _, options := range []client.OpenOptions{{}, {Write: true}, {Write: true, Parents: true}, {Create: client.MayCreate}} {
		e.refused(errOf(u.Open(e.ctx, e.path("d/f"), options)), api.ErrNotFound, "does not exist")
	}
	equal(e, "what failed opens made", u.list(""), nil)

	first := u.open("d/f", client.OpenOptions{Create: client.MustCreate, Parents: true, Contents: []byte("initial")})
	e.check(first.Created(), "the first Open did not say that it created the file")
	equal(e, "the contents", e.cell.read("d/f"), "initial")
	defer e.unchanged()()
	second := u.open("d/f", client.OpenOptions{Create: client.MayCreate, Contents: []byte("ignored"), ACL: client.ACL{Read: "ignored"}})
	e.check(!second.Created(), "the second Open said that it created the file")
	e.refused(errOf(u.Open(e.ctx, e.path("d/f"), client.OpenOptions{Create: client.MustCreate})), api.ErrExists, "already exists")
}

func oneOfManyCreatorsWins(e *env) {
	u := e.user()
	var created atomic.Int32
	e.ok(together(8, func(int) error {
		h, err := u.Open(e.ctx, e.path("f"), forWriting)
		if h.Created() {
			created.Add(1)
		}
		return err
	}))
	equal(e, "the opens that created the file", created.Load(), 1)
}

func modesLimitAHandle(e *env) {
	u := e.user()
	u.write("f", "kept")
	defer e.unchanged()()
	for _, options := range []client.OpenOptions{{}, {Create: client.MayCreate}, {ChangeACL: true}} {
		h := u.open("f", options)
		equal(e, "the contents", must(h.GetContentsAndStat(e.ctx))(e).Contents, "kept")
		for _, err := range []error{errOf(h.SetContents(e.ctx, nil)), errOf(h.Acquire(e.ctx, shared)), errOf(h.TryAcquire(e.ctx, exclusive)), h.Delete(e.ctx)} {
			e.refused(err, api.ErrPermission, "opened for")
		}
	}
	e.refused(errOf(u.open("f", forWriting).SetACL(e.ctx, client.ACL{Read: "x"})), api.ErrPermission, "ACL")
}

func handleIsBoundToItsInstance(e *env) {
	u := e.user()
	old := u.write("f", "same")
	reader, writer := u.open("f", client.OpenOptions{}), u.open("f", client.OpenOptions{Write: true, ChangeACL: true})
	_, valid := u.lock("other", exclusive)
	must(reader.GetContentsAndStat(e.ctx))(e)
	verify := func() {
		e.Helper()
		defer e.unchanged()()
		for _, err := range append(everyCall(e.ctx, writer, valid), errOf(reader.GetContentsAndStat(e.ctx)), errOf(reader.GetStat(e.ctx))) {
			e.refused(err, api.ErrStaleHandle, "deleted")
		}
	}
	e.cell.remove("f")
	verify()
	e.cell.write("f", "same")
	equal(e, "the new file", u.read("f"), "same")
	verify()
	// An ETag is these two numbers, and the second has come round again.
	tag := client.Condition{Path: e.path("f"), Instance: old.Instance, ContentGeneration: old.ContentGeneration}
	e.refused(errOf(u.Commit(e.ctx, client.Transaction{If: []client.Condition{tag}})), api.ErrConditionFailed, "instance")
}

func closedHandleFails(e *env) {
	u := e.user()
	h, _ := u.lock("f", exclusive)
	other, valid := u.lock("other", exclusive)
	h.Close(e.ctx)
	next := u.open("f", forWriting)
	h.Close(e.ctx)
	verify := e.unchanged()
	for _, err := range append(everyCall(e.ctx, h, valid), h.Release(e.ctx), errOf(h.GetSequencer(e.ctx))) {
		e.refused(err, api.ErrClosed, "closed")
	}
	verify()
	must(next.TryAcquire(e.ctx, exclusive))(e)
	e.ok(other.Release(e.ctx))
}

func poisonEndsCallsAndKeepsTheLock(e *env) {
	u := e.user()
	holder, waiter := u.holder("f", exclusive), u.open("f", forWriting)
	sequencer := must(holder.GetSequencer(e.ctx))(e)
	waiting := holder.queue(e.ctx, waiter, exclusive)
	waiter.Poison()
	e.refused(errOf(waiting.wait(e)), api.ErrClosed, "poisoned")

	holder.Poison()
	verify := e.unchanged()
	for _, err := range everyCall(e.ctx, holder.Handle, sequencer) {
		e.refused(err, api.ErrClosed, "poisoned")
	}
	verify()
	e.check(e.cell.valid(sequencer), "Poison released the lock")
	holder.Close(e.ctx)
	must(u.open("f", forWriting).Acquire(e.ctx, exclusive))(e)
}

func cancellingEndsOneCallAlone(e *env) {
	holder, u := e.user().holder("f", exclusive), e.user()
	impatient, patient := u.open("f", forWriting), u.open("f", forWriting)
	ctx, cancel := context.WithCancel(e.ctx)
	defer cancel()
	first, second := holder.queue(ctx, impatient, exclusive), holder.queue(e.ctx, patient, exclusive)
	cancel()
	_, err := first.wait(e)
	e.refused(err, api.ErrCanceled, "cancelled")
	e.check(errors.Is(err, context.Canceled), "%v is not context.Canceled", err)

	// The handle is still of use, and asking again puts it at the back.
	must(impatient.SetContents(e.ctx, []byte("still open")))(e)
	third := holder.queue(e.ctx, impatient, exclusive)
	e.ok(holder.Release(e.ctx))
	must(second.wait(e))(e)
	e.ok(patient.Release(e.ctx))
	must(third.wait(e))(e)

	defer e.unchanged()()
	e.refused(errOf(u.WriteFile(ctx, e.path("f"), nil)), api.ErrCanceled, "cancelled")
}
