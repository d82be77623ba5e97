package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// file is one file of an archive.
type file struct {
	path string
	mode fs.FileMode
	data []byte
}

// archive returns the name and the bytes of one platform's archive.
func (r *release) archive(system, processor string) (name string, data []byte, err error) {
	programs, sources, pack, suffix := []string{"./chubbyd", "./chubbyctl"}, []string{"README.md", "LICENSE", "docs", "configs", "api/proto"}, packTar, ".tar.gz"
	switch system {
	case "linux":
		sources = append(sources, "docker-compose.yml", "docker")
	case "windows":
		programs, sources, pack, suffix = programs[1:], sources[:3], packZip, ".zip"
	}
	env := []string{"CGO_ENABLED=0", "GOOS=" + system, "GOARCH=" + processor}
	files, err := r.build(env, programs)
	if err != nil {
		return "", nil, err
	}
	notices, err := licences(env, programs)
	if err != nil {
		return "", nil, err
	}
	others, err := read(".", sources...)
	if err != nil {
		return "", nil, err
	}
	name = fmt.Sprintf("chubby_%s_%s_%s", r.version, system, processor)
	data, err = pack(name, r.date, slices.Concat(files, others, []file{{"THIRD-PARTY-LICENCES", 0o644, notices}}))
	return name + suffix, data, err
}

func (r *release) build(env, programs []string) ([]file, error) {
	dir, err := os.MkdirTemp("", "chubby-release-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	args := []string{
		"build", "-buildvcs=false", "-trimpath=" + strconv.FormatBool(r.trimPath),
		"-ldflags", "-s -w -X " + versionVariable + "=" + r.version, "-o", filepath.Join(dir, "bin") + string(filepath.Separator),
	}
	if _, err := output(env, "go", append(args, programs...)...); err != nil {
		return nil, err
	}
	files, err := read(dir, "bin")
	for i := range files {
		files[i].mode = 0o755
	}
	return files, err
}

// read returns the files at and below the given paths of dir.
func read(dir string, paths ...string) (files []file, err error) {
	tree := os.DirFS(dir)
	for _, top := range paths {
		err := fs.WalkDir(tree, top, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() || strings.HasPrefix(entry.Name(), ".") {
				return err
			}
			f := file{path: path, mode: 0o644}
			if f.data, err = fs.ReadFile(tree, path); strings.HasPrefix(string(f.data[:min(2, len(f.data))]), "#!") {
				f.mode = 0o755
			}
			files = append(files, f)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

var licenceFile = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice)([.-].*)?$`)

// licences returns the terms of Go and of each module in the programs, most of which ask to be passed on with them.
func licences(env, programs []string) ([]byte, error) {
	const format = "{{if .Standard}}Go\t{{.Root}}{{else if not .Module.Main}}{{.Module.Path}} {{.Module.Version}}\t{{.Module.Dir}}{{end}}"
	listing, err := output(env, "go", append([]string{"list", "-deps", "-f", format}, programs...)...)
	if err != nil {
		return nil, err
	}
	var text []byte
	for _, line := range slices.Compact(slices.Sorted(strings.SplitSeq(listing, "\n"))) {
		module, dir, ok := strings.Cut(line, "\t")
		if !ok {
			continue
		}
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if entry.IsDir() || !licenceFile.MatchString(entry.Name()) {
				continue
			}
			terms, err := fs.ReadFile(os.DirFS(dir), entry.Name())
			if err != nil {
				return nil, err
			}
			text = fmt.Appendf(text, "==== %s: %s\n\n%s\n\n", module, entry.Name(), terms)
		}
	}
	return text, nil
}
