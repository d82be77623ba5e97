package rules_test

import (
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/mirrorstate"
)

const copied = dir + "/copied"

// keeper is the worker of the mirror whose copy is at dir.
type keeper struct {
	c         *testCell
	principal string
	lock      userHandle
	sequencer string
}

func (c *testCell) newKeeper() keeper {
	k := keeper{c: c, principal: "mirror"}
	c.commit(mkdir(api.MirrorsDir)) // A later keeper finds both there.
	c.commit(mkdir(api.MirrorsDir + "/dir"))
	c.as(k.principal, func() {
		k.lock = c.newUser().open(api.MirrorLock("dir"), 0)
		k.sequencer = k.lock.acquire(exclusive).sequencer()
	})
	return k
}

func (k keeper) commit(operations ...*chubbyv1.Operation) (o *outcome) {
	k.c.as(k.principal, func() {
		o = k.c.send(&chubbyv1.CommitRequest{Operations: operations, Sequencers: []string{k.sequencer}})
	})
	return o
}

func asCopy(op *chubbyv1.Operation, adjust ...func(*chubbyv1.Copy)) *chubbyv1.Operation {
	op.Copy = &chubbyv1.Copy{Mirror: "dir"}
	for _, f := range adjust {
		f(op.GetCopy())
	}
	return op
}

func adopting(c *chubbyv1.Copy) { c.Adopt = true }

func amend(path string) *chubbyv1.Operation {
	return &chubbyv1.Operation{Path: path, Action: &chubbyv1.Operation_Amend{Amend: &chubbyv1.Amend{}}}
}

func cellWithCopy(t *testing.T) (*testCell, keeper) {
	c := newCell(t)
	k := c.newKeeper()
	k.commit(asCopy(mkdir(dir))).succeeds()
	k.commit(asCopy(put(copied, "original"))).succeeds()
	return c, k
}

func TestACopyIsReadOnlyEvenToAnAdmin(t *testing.T) {
	c, _ := cellWithCopy(t)
	for range 2 {
		for _, op := range []*chubbyv1.Operation{
			put(copied, "x"), remove(copied), put(dir+"/new", ""), mkdir(dir + "/new"), remove(dir), asCopy(put(copied, "x")), asCopy(amend(copied)),
		} {
			c.commit(op).fails(api.ErrPermission)
		}
		u := c.newUser()
		for _, r := range []*chubbyv1.OpenRequest{
			{Path: copied, Write: true}, {Path: copied, ChangeAcl: true}, {Path: dir + "/new", Creation: chubbyv1.Creation_CREATION_MAY},
		} {
			r.Call = u.numbered()
			c.send(r).fails(api.ErrPermission)
		}
		u.reads(copied, "original", false)
		c.failOver(time.Second)
	}
}

func TestOnlyTheHolderOfTheMirrorsLockWritesTheCopy(t *testing.T) {
	c, k := cellWithCopy(t)
	thief := k
	thief.principal = "thief"
	thief.commit(asCopy(put(copied, "x"))).fails(api.ErrPermission)
	thief.commit(remove(copied)).fails(api.ErrPermission)
	k.commit(put(copied, "not marked")).fails(api.ErrPermission)
	k.commit(asCopy(put(copied, "x"), func(c *chubbyv1.Copy) { c.Mirror = "other" })).fails(api.ErrPermission)

	unrelated := k
	c.as("mirror", func() {
		unrelated.sequencer = c.newUser().open(file, 0).acquire(exclusive).sequencer()
		k.lock.release().succeeds()
	})
	unrelated.commit(asCopy(put(copied, "x"))).fails(api.ErrPermission)
	unrelated.commit(asCopy(put(api.Root+"/new", "x"))).fails(api.ErrPermission)
	next := c.newKeeper()
	k.commit(asCopy(put(copied, "late"))).fails(api.ErrStaleSequencer)
	k.commit(remove(copied)).fails(api.ErrStaleSequencer)
	next.commit(remove(copied)).succeeds()
}

func TestACopyDescribesItsOriginalAndDoesNotGoByItself(t *testing.T) {
	c := newCell(t)
	k := c.newKeeper()
	k.commit(asCopy(put(file, ""), func(c *chubbyv1.Copy) {
		c.Ephemeral, c.ContentsHeld, c.ExpiresUnixMs = true, true, testUnixMs+1000
	})).succeeds()
	c.pass(time.Minute)
	c.failOver(time.Second)
	c.pass(2 * time.Minute)
	if stat := c.statOfFile(); !stat.GetEphemeral() || !stat.GetContentsHeld() || stat.GetExpiresUnixMs() != testUnixMs+1000 {
		t.Fatalf("the copy is %v", stat)
	}
	c.as("alice", func() { c.commit(amend(file)).fails(api.ErrPermission) })
	c.commit(amend(file)).succeeds()
	c.stat(file).fails(api.ErrNotFound)
}

func TestAnOrdinaryNodeIsAdoptedOnlyOnRequestAndIfNoProgramOwnsIt(t *testing.T) {
	c := newCell(t)
	k, h := c.newKeeper(), c.newUser().open(file, 0)
	k.commit(asCopy(put(file, "x"))).fails(api.ErrExists)
	h.acquire(exclusive).succeeds()
	k.commit(asCopy(put(file, "x"), adopting)).fails(api.ErrBusy)
	h.release().succeeds()
	k.commit(asCopy(put(file, "x"), adopting)).succeeds()
	h.write("by an old handle").fails(api.ErrPermission)
	h.acquire(exclusive).fails(api.ErrPermission)
}

func TestAMirrorGainsNoRightOverACLsOrBuiltInNodes(t *testing.T) {
	c := newCell(t)
	k := c.newKeeper()
	k.commit(asCopy(put(api.ACLDir+"/team", "mirror"))).fails(api.ErrPermission)
	c.commit(put(api.ACLDir+"/admins", "admin\nmirror\n")).succeeds()
	k.commit(asCopy(put(api.ACLDir+"/team", "alice"))).succeeds()
	k.commit(asCopy(put(api.ACLDir+"/admins", "mirror"), adopting)).fails(api.ErrInvalid)
	k.commit(asCopy(amend(api.NamesDir), adopting)).fails(api.ErrInvalid)
	c.commit(put(api.ACLDir+"/admins", "admin\n")).succeeds()
	k.commit(asCopy(put(api.ACLDir+"/team", "mirror"))).fails(api.ErrPermission)
}

func TestNewReadersOfACopyEmptyTheCachesOfTheOld(t *testing.T) {
	c, k := cellWithCopy(t)
	alice := c.newUserFor("alice")
	c.as("alice", func() {
		alice.reads(copied, "original", false)
		alice.reads(copied, "original", true)
	})
	alice.deaf = true
	closing := k.commit(asCopy(amend(copied), func(c *chubbyv1.Copy) { c.Acl = &chubbyv1.ACL{Read: api.Admins} })).waits()
	alice.reconnect()
	closing.succeeds()
	c.as("alice", func() { c.stat(copied).fails(api.ErrPermission) })
	c.as("mirror", func() {
		if stat := response[*chubbyv1.GetStatResponse](c.stat(copied)).GetStat(); stat.GetChecksum() == 0 {
			t.Errorf("the mirror cannot compare its own copy: %v", stat)
		}
	})
}

func TestARestoredCopyKeepsItsSourceAndClaimsNoRevision(t *testing.T) {
	c, k := cellWithCopy(t)
	state := mirrorstate.State{Source: "/ls/global/dir", Identity: "a", Revision: "a.7"}
	k.commit(asCopy(put(mirrorstate.Path("dir"), string(state.Encode())))).succeeds()
	c = revived(t, c.m.Snapshot(), time.UnixMilli(testUnixMs))
	state.Revision = ""
	c.newUser().reads(mirrorstate.Path("dir"), string(state.Encode()), false)
	c.commit(put(copied, "x")).fails(api.ErrPermission)
}
