package client_test

import (
	"errors"
	"io"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

const site = api.Root + "/site"

func TestFSIsAFileSystem(t *testing.T) {
	f := start(t)
	files := []string{"index.html", "empty", "a b/é.txt", "a/b/c/deep"}
	for _, name := range files {
		f.write(site+"/"+name, strings.TrimPrefix(name, "empty"))
	}
	check(t, f.other.Mkdir(f.ctx, site+"/hollow"))
	view := f.cell.Client(t).FS(f.ctx, site)
	check(t, fstest.TestFS(view, append(files, "hollow")...))
	equal(t, "the contents", string(must(fs.ReadFile(view, "a b/é.txt"))(t)), "a b/é.txt")
	equal(t, "Sys", must(fs.Stat(view, "empty"))(t).Sys(), any(must(f.other.Stat(f.ctx, site+"/empty"))(t)))
}

func TestAnOpenFileIsOneMomentAndTheViewIsCurrent(t *testing.T) {
	f := start(t)
	f.write(site+"/f", "old")
	view := f.cell.Client(t).FS(f.ctx, site)
	opened := must(view.Open("f"))(t)
	f.write(site+"/f", "new")
	equal(t, "the open file", string(must(io.ReadAll(opened))(t)), "old")
	equal(t, "the view", string(must(fs.ReadFile(view, "f"))(t)), "new")
}

func TestFSErrors(t *testing.T) {
	f := start(t)
	f.write(file, "outside the view")
	check(t, f.other.MkdirAll(f.ctx, site+"/gone"))
	view := f.cell.ClientWith(t, client.Config{}).FS(f.ctx, site)
	gone := must(view.Open("gone"))(t).(fs.ReadDirFile)
	check(t, f.other.Remove(f.ctx, site+"/gone"))
	for _, c := range []struct{ got, want error }{
		{errOf(view.Open("missing")), fs.ErrNotExist},
		{errOf(view.Open("missing")), api.ErrNotFound},
		{errOf(gone.ReadDir(-1)), fs.ErrNotExist},
		{errOf(view.Open("../file")), fs.ErrInvalid},
		{errOf(view.Open("")), fs.ErrInvalid},
		{errOf(fs.ReadFile(view, ".")), api.ErrWrongType},
	} {
		if _, ok := errors.AsType[*fs.PathError](c.got); !ok || !errors.Is(c.got, c.want) || strings.Contains(c.got.Error(), "\n") {
			t.Errorf("got %q; want a PathError of one line that is %q", c.got, c.want)
		}
	}
}
