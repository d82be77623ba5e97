package client

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/cache"
)

// FS returns a read-only view of the subtree at root (§2.3), whose calls use
// ctx. An open file is that file at one moment. FileInfo.Sys is its [Stat];
// there are no modification times.
func (c *Client) FS(ctx context.Context, root string) fs.FS { return &subtree{ctx, c, root} }

type subtree struct {
	ctx    context.Context
	client *Client
	root   string
}

func (t *subtree) Open(name string) (fs.File, error) {
	file, err := t.open(name)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return file, nil
}

func pathError(op, name string, err error) error {
	switch api.KindOf(err) {
	case api.ErrNotFound:
		err = fmt.Errorf("%w: %w", fs.ErrNotExist, err)
	case api.ErrInvalid:
		err = fmt.Errorf("%w: %w", fs.ErrInvalid, err)
	case api.ErrPermission:
		err = fmt.Errorf("%w: %w", fs.ErrPermission, err)
	default:
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

func (t *subtree) open(name string) (fs.File, error) {
	full := t.root
	if name != "." {
		full += "/" + name
	}
	e, err := t.client.read(t.ctx, cache.Contents, full, "")
	if err != nil {
		return nil, err
	}
	info := fileInfo{DirEntry{path.Base(name), e.file.Stat}}
	if !info.IsDir() {
		return &openFile{strings.NewReader(e.file.Contents), info}, nil
	}
	return &openDirectory{tree: t, path: full, info: info}, nil
}

type fileInfo struct{ entry DirEntry }

func (i fileInfo) Name() string       { return i.entry.Name }
func (i fileInfo) Size() int64        { return int64(i.entry.Stat.Size) }
func (i fileInfo) ModTime() time.Time { return time.Time{} }
func (i fileInfo) IsDir() bool        { return i.entry.Stat.Directory }
func (i fileInfo) Sys() any           { return i.entry.Stat }

func (i fileInfo) Mode() fs.FileMode {
	if i.IsDir() {
		return fs.ModeDir | 0o555
	}
	return 0o444
}

type openFile struct {
	*strings.Reader
	info fileInfo
}

func (f *openFile) Stat() (fs.FileInfo, error) { return f.info, nil }
func (f *openFile) Close() error               { return nil }

type openDirectory struct {
	tree   *subtree
	path   string
	info   fileInfo
	listed bool
	unread []DirEntry
}

func (d *openDirectory) Stat() (fs.FileInfo, error) { return d.info, nil }
func (d *openDirectory) Close() error               { return nil }

func (d *openDirectory) Read([]byte) (int, error) {
	return 0, &fs.PathError{Op: "read", Path: d.info.Name(), Err: notAFile(d.path)}
}

func (d *openDirectory) ReadDir(n int) ([]fs.DirEntry, error) {
	if !d.listed {
		listing, err := d.tree.client.ReadDir(d.tree.ctx, d.path)
		if err != nil {
			return nil, pathError("readdir", d.info.Name(), err)
		}
		d.listed, d.unread = true, listing.entries
	}
	if n > 0 && len(d.unread) == 0 {
		return nil, io.EOF
	}
	if n <= 0 || n > len(d.unread) {
		n = len(d.unread)
	}
	entries := make([]fs.DirEntry, n)
	for i := range entries {
		entries[i] = fs.FileInfoToDirEntry(fileInfo{d.unread[i]})
	}
	d.unread = d.unread[n:]
	return entries, nil
}
