package zonefile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// readInclude reads "$INCLUDE FILE [ORIGIN]". FILE is relative to the file that names it.
func (r *reader) readInclude(directive token, arguments []token, s scope) (err error) {
	r.include++
	switch {
	case len(arguments) != 1 && len(arguments) != 2:
		return directive.errorf("$INCLUDE takes a file, and perhaps an origin")
	case r.Folder == "":
		return directive.errorf("$INCLUDE works only in a zone that is read from an ordinary file")
	case s.depth == MaxIncludeDepth:
		return directive.errorf("$INCLUDE is nested over the limit of %d deep; does a file include itself?", MaxIncludeDepth)
	case r.include > MaxIncludes:
		return directive.errorf("$INCLUDE is used over the limit of %d times", MaxIncludes)
	case len(arguments) == 2:
		if s.origin, err = absolute(arguments[1], s.origin); err != nil {
			return err
		}
	}
	written, _ := unquote(arguments[0].text)
	path, ok := r.within(s.folder, filepath.FromSlash(written))
	if !ok {
		return directive.errorf("$INCLUDE of %.200q is refused: it is outside the zone file's folder", written)
	}
	file, err := openRegular(r.Folder, path)
	if err == nil {
		defer file.Close()
		s.file, s.folder, s.depth = filepath.Join(r.Folder, path), filepath.Dir(path), s.depth+1
		err = r.readFile(file, s)
	}
	if _, placed := errors.AsType[placedError](err); err == nil || placed {
		return err
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err
	}
	return directive.errorf("$INCLUDE of %.200q: %v", written, err)
}

// within returns a path as it is seen from the zone's folder, and whether it is in there.
func (r *reader) within(from, path string) (string, bool) {
	if !filepath.IsAbs(path) {
		path = filepath.Join(from, path)
		return path, filepath.IsLocal(path)
	}
	folder, err := filepath.Abs(r.Folder)
	if err == nil {
		path, err = filepath.Rel(folder, path)
	}
	return path, err == nil && filepath.IsLocal(path)
}

// openRegular follows no link out of the folder, and opens no pipe or device, which could wait for ever.
func openRegular(folder, path string) (*os.File, error) {
	root, err := os.OpenRoot(folder)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	info, err := root.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, errors.New("it is not an ordinary file")
	}
	return root.Open(path)
}
