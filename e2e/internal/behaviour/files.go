package behaviour

import (
	"errors"
	"strconv"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

var fileCases = []testCase{
	contentsAreKeptExactly,
	namesAreKeptExactly,
	checksumIsXXH64,
	eachGenerationCountsItsOwnChanges,
	compareAndSwap,
	compareAndSwapLosesNoUpdate,
	aclNamesAreInheritedAtCreation,
	ephemeralFileGoesWithItsLastHandle,
	ephemeralDirectoryGoesOnceEmpty,
	cellsOwnNameMeansLocal,
}

func contentsAreKeptExactly(e *env) {
	everyByte := make([]byte, 256)
	for i := range everyByte {
		everyByte[i] = byte(i)
	}
	writer, reader := e.user(), e.user()
	for _, contents := range []string{"", "\uFEFFmarked\r\n", " spaced \n", string(everyByte), strings.Repeat("x", api.MaxFileSize), "shorter"} {
		written := writer.write("f", contents)
		equal(e, "the size", written.Size, len(contents))
		equal(e, "the file", must(reader.ReadFile(e.ctx, e.path("f")))(e), client.File{Contents: contents, Stat: written})
	}
}

func namesAreKeptExactly(e *env) {
	// In byte order. The two forms of é and the two cases of a are different names.
	all := []string{" ", "%2F", "...", "A", `\`, "a", "a b", "a:b?c#d", "e\u0301", strings.Repeat("n", api.MaxComponentLength), "\u00e9", "日本"}
	u := e.user()
	for _, name := range all {
		u.write(name, name)
	}
	equal(e, "the listing", u.list(""), all)
	for _, name := range all {
		equal(e, "the contents", u.read(name), name)
		_, sequencer := u.lock(name, exclusive)
		e.check(e.cell.valid(sequencer), "the sequencer %q is not valid", sequencer)
	}
}

func checksumIsXXH64(e *env) {
	for contents, want := range map[string]uint64{"": 0xef46db3751d8e999, "abc": 0x44bc2cf5ad770999} {
		e.cell.write("f", contents)
		equal(e, "the checksum of "+strconv.Quote(contents), e.cell.stat("f").Checksum, want)
	}
}

func eachGenerationCountsItsOwnChanges(e *env) {
	u := e.user()
	options := client.OpenOptions{Write: true, ChangeACL: true, Create: client.MustCreate}
	h := u.open("f", options)
	first := u.stat("f")
	var version uint64
	expect := func(after string, contents, lock, acl uint64) {
		e.Helper()
		s := u.stat("f")
		equal(e, "instance, content, lock and ACL generation after "+after,
			[]uint64{s.Instance, s.ContentGeneration, s.LockGeneration, s.ACLGeneration}, []uint64{first.Instance, contents, lock, acl})
		e.check(s.Version > version, "after %s the version is %d, and was %d", after, s.Version, version)
		version = s.Version
	}
	expect("creation", 1, 0, 0)
	must(h.SetContents(e.ctx, nil))(e)
	expect("a write of the same contents", 2, 0, 0)
	must(h.Acquire(e.ctx, shared))(e)
	expect("a first holder", 2, 1, 0)
	second, _ := u.lock("f", shared)
	expect("a second holder", 2, 1, 0)
	second.Close(e.ctx)
	e.ok(h.Release(e.ctx))
	expect("release", 2, 1, 0)
	must(h.Acquire(e.ctx, exclusive))(e)
	expect("a new hold", 2, 2, 0)
	must(h.SetACL(e.ctx, client.ACL{Change: "admins"}))(e)
	expect("SetACL", 2, 2, 1)

	e.ok(h.Delete(e.ctx))
	u.open("f", options)
	e.check(u.stat("f").Instance > first.Instance, "the new node's instance is not above %d", first.Instance)
	first = u.stat("f")
	expect("creation again", 1, 0, 0)
}

func compareAndSwap(e *env) {
	h := e.user().open("f", client.OpenOptions{Write: true, ChangeACL: true, Create: client.MustCreate})
	equal(e, "the generation", must(h.CompareAndSetContents(e.ctx, 1, []byte("second")))(e).ContentGeneration, 2)
	equal(e, "the ACL generation", must(h.CompareAndSetACL(e.ctx, 0, client.ACL{Change: "admins"}))(e).ACLGeneration, 1)
	defer e.unchanged()()
	for _, wrong := range []uint64{0, 1, 3} {
		e.refused(errOf(h.CompareAndSetContents(e.ctx, wrong, []byte("lost"))), api.ErrConditionFailed, "is 2, not "+strconv.FormatUint(wrong, 10))
	}
	e.refused(errOf(h.CompareAndSetACL(e.ctx, 0, client.ACL{Read: "admins"})), api.ErrConditionFailed, "is 1, not 0")
}

func compareAndSwapLosesNoUpdate(e *env) {
	const writers, each = 4, 10
	e.cell.write("counter", "0")
	var handles [writers]client.Handle
	for i := range handles {
		handles[i] = e.user().open("counter", forWriting)
	}
	e.ok(together(writers, func(i int) error {
		for done := 0; done < each; {
			file, err := handles[i].GetContentsAndStat(e.ctx)
			if err != nil {
				return err
			}
			n, _ := strconv.Atoi(file.Contents)
			if _, err = handles[i].CompareAndSetContents(e.ctx, file.Stat.ContentGeneration, []byte(strconv.Itoa(n+1))); err == nil {
				done++
			} else if !errors.Is(err, api.ErrConditionFailed) {
				return err
			}
		}
		return nil
	}))
	equal(e, "the counter", e.cell.read("counter"), strconv.Itoa(writers*each))
}

func aclNamesAreInheritedAtCreation(e *env) {
	u := e.user()
	acl := client.ACL{Read: "admins", Write: "admins", Change: "admins"}
	dir := u.open("d", client.OpenOptions{ChangeACL: true, Create: client.MustCreate, Directory: true, ACL: acl})
	equal(e, "a child's ACL names", u.write("d/plain", "").ACL, acl)
	u.open("d/own", client.OpenOptions{Create: client.MustCreate, ACL: client.ACL{Write: "everyone"}})
	equal(e, "the names of a child that gave one", u.stat("d/own").ACL, client.ACL{Read: "admins", Write: "everyone", Change: "admins"})

	must(dir.SetACL(e.ctx, client.ACL{Read: "everyone"}))(e)
	equal(e, "the directory's names", u.stat("d").ACL, client.ACL{Read: "everyone", Write: "admins", Change: "admins"})
	equal(e, "an older child's names", u.stat("d/plain").ACL, acl)
}

func ephemeralFileGoesWithItsLastHandle(e *env) {
	creator, reader := e.user(), e.user()
	first := creator.open("f", ephemeral)
	e.check(reader.stat("f").Ephemeral, "the file is not ephemeral")
	second := reader.open("f", client.OpenOptions{})
	e.cell.write("f", "a write does not make it permanent")
	first.Close(e.ctx)
	e.check(e.cell.exists("f"), "the file went while a reader had it open")
	second.Close(e.ctx)
	e.check(!reader.exists("f"), "the file outlived its last handle")

	e.cell.write("permanent", "")
	creator.open("permanent", ephemeral).Close(e.ctx)
	e.check(e.cell.exists("permanent"), "opening a permanent file made it ephemeral")
}

func ephemeralDirectoryGoesOnceEmpty(e *env) {
	u := e.user()
	options := client.OpenOptions{Create: client.MustCreate, Directory: true, Ephemeral: true}
	outer, inner := u.open("d", options), u.open("d/d", options)
	u.write("d/d/child", "")
	inner.Close(e.ctx)
	outer.Close(e.ctx)
	equal(e, "the listing", u.list("d/d"), []string{"child"})
	u.remove("d/d/child")
	e.awaitGone("d")
}

func cellsOwnNameMeansLocal(e *env) {
	u := e.user()
	named := "/ls/" + must(u.Status(e.ctx))(e).GetCell() + strings.TrimPrefix(e.path("f"), api.Root)
	for _, contents := range []string{"first", "second"} {
		e.cell.write("f", contents)
		equal(e, "the contents", must(u.ReadFile(e.ctx, named))(e).Contents, contents)
	}
	must(u.WriteFile(e.ctx, named, []byte("third")))(e)
	equal(e, "the contents", u.read("f"), "third")
	e.refused(errOf(u.ReadFile(e.ctx, "/ls/no-such-cell/f")), api.ErrNotFound, `no cell "no-such-cell"`)
}
