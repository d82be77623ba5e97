package behaviour

import (
	"fmt"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

var directoryCases = []testCase{
	builtInDirectoriesStay,
	listingHasChildrenOnlyWithTheirMetadata,
	directoryRules,
	parentsAreMadeOnceByRacingCallers,
	longListingComesInPages,
	pagingSurvivesChanges,
}

func builtInDirectoriesStay(e *env) {
	for _, path := range []string{api.Root, api.NamesDir, api.ZonesDir, api.KVDir, api.ACLDir} {
		e.refused(e.cell.Remove(e.ctx, path), api.ErrInvalid, "built in")
		e.ok(e.cell.MkdirAll(e.ctx, path))
		e.check(must(e.cell.Stat(e.ctx, path))(e).Directory, "%s is not a directory", path)
	}
}

func listingHasChildrenOnlyWithTheirMetadata(e *env) {
	u := e.user()
	u.mkdir("d/sub")
	equal(e, "an empty listing", u.list("d/sub"), nil)
	for _, name := range []string{"d/sub/grandchild", "d/sub-file", "d0", "d-sibling"} {
		u.write(name, name)
	}
	want := []client.DirEntry{{Name: "sub", Stat: u.stat("d/sub")}, {Name: "sub-file", Stat: u.stat("d/sub-file")}}
	equal(e, "the listing", slices.Collect(must(u.ReadDir(e.ctx, e.path("d")))(e).All()), want)
	equal(e, "a handle's listing", slices.Collect(must(u.open("d", forWriting).ReadDir(e.ctx))(e).All()), want)
}

func directoryRules(e *env) {
	u := e.user()
	u.mkdir("d")
	u.write("d/f", "kept")
	dir, file := u.open("d", forWriting), u.open("d/f", forWriting)
	verify := e.unchanged()
	e.refused(u.Mkdir(e.ctx, e.path("d")), api.ErrExists, "already exists")
	e.refused(u.Mkdir(e.ctx, e.path("missing/d")), api.ErrNotFound, `missing" does not exist`)
	e.refused(errOf(u.WriteFile(e.ctx, e.path("missing/f"), nil)), api.ErrNotFound, `missing" does not exist`)
	e.refused(u.Remove(e.ctx, e.path("missing")), api.ErrNotFound, "does not exist")
	e.refused(errOf(u.ReadFile(e.ctx, e.path("d/f/below"))), api.ErrNotFound, "does not exist")
	for _, err := range []error{u.Remove(e.ctx, e.path("d")), dir.Delete(e.ctx)} {
		e.refused(err, api.ErrNotEmpty, "not empty")
	}
	for _, err := range []error{
		errOf(u.WriteFile(e.ctx, e.path("d"), nil)),
		errOf(u.ReadFile(e.ctx, e.path("d"))),
		errOf(dir.SetContents(e.ctx, nil)),
		errOf(dir.GetContentsAndStat(e.ctx)),
		errOf(dir.Acquire(e.ctx, client.LockOptions{Contents: []byte("x")})),
	} {
		e.refused(err, api.ErrWrongType, "is a directory")
	}
	for _, err := range []error{
		errOf(u.ReadDir(e.ctx, e.path("d/f"))),
		errOf(file.ReadDir(e.ctx)),
		errOf(u.WriteFile(e.ctx, e.path("d/f/below"), nil)),
		u.MkdirAll(e.ctx, e.path("d/f")),
		u.MkdirAll(e.ctx, e.path("d/f/far/below")),
	} {
		e.refused(err, api.ErrWrongType, "is a file")
	}
	verify()
	e.ok(file.Delete(e.ctx))
	e.ok(dir.Delete(e.ctx))
	equal(e, "what is left", u.list(""), nil)
}

func parentsAreMadeOnceByRacingCallers(e *env) {
	u := e.user()
	e.ok(together(8, func(i int) error {
		return errOf(u.Commit(e.ctx, client.Transaction{Parents: true, Do: []client.Operation{e.put(fmt.Sprint("a/b/c/", i), "")}}))
	}))
	equal(e, "the files", len(u.list("a/b/c")), 8)
}

func longListingComesInPages(e *env) {
	var all []string
	for i := range api.MaxPageSize + 1 {
		all = append(all, fmt.Sprintf("%04d", i))
	}
	var puts []client.Operation
	for _, name := range slices.Backward(all) {
		puts = append(puts, e.put(name, ""))
	}
	u := e.user()
	u.commit(puts...)
	equal(e, "the whole listing", u.list(""), all)
	for _, page := range []struct {
		after    string
		limit    int
		from, to int
	}{
		{"", 0, 0, 1000},
		{"0999", 0, 1000, 1001},
		{"0000", 1000, 1, 1001},
		{"0004 is no child", 3, 5, 8},
	} {
		got, more, err := u.ReadDirPage(e.ctx, e.dir, page.after, page.limit)
		e.ok(err)
		equal(e, "the page after "+page.after, names(got), all[page.from:page.to])
		equal(e, "more after the page after "+page.after, more, page.to < len(all))
	}
	u.remove("1000")
	equal(e, "the listing after a change to its second page", u.list(""), all[:1000])
}

func pagingSurvivesChanges(e *env) {
	u := e.user()
	u.commit(e.put("b", ""), e.put("c", ""), e.put("d", ""), e.put("e", ""))
	var seen []string
	for after, more := "", true; more; {
		var page client.Listing
		var err error
		page, more, err = u.ReadDirPage(e.ctx, e.dir, after, 2)
		e.ok(err)
		seen = append(seen, names(page)...)
		after = seen[len(seen)-1]
		u.remove(after)
		u.write("a"+after, "")
	}
	equal(e, "the children seen", seen, []string{"b", "c", "d", "e"})
}
