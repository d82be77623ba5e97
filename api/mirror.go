package api

import (
	"crypto/sha256"
	"fmt"
	"strings"
)

// MirrorsDir has a directory for each mirror into the cell. The first mirror creates it.
const MirrorsDir = Root + "/mirrors"

// MirrorName returns the name of the mirror whose copy is at path: the part
// after /ls/<cell>/, with ':' for each slash.
func MirrorName(path string) (string, error) {
	_, rest, err := SplitPath(path)
	switch {
	case err != nil:
		return "", err
	case rest == "" || strings.HasPrefix(Root+rest+"/", MirrorsDir+"/"):
		return "", Errorf(ErrInvalid, "a copy cannot be at %.100q: it may be neither a cell's root nor in %s", path, MirrorsDir)
	}
	name := strings.NewReplacer("/", ":", ":", "%3A", "%", "%25").Replace(rest[1:])
	if len(name) > MaxComponentLength {
		name = fmt.Sprintf("%%%%%x", sha256.Sum256([]byte(name))) // No escaped name has two percent signs together.
	}
	return name, nil
}

// MirrorLock returns the path of the lock that a mirror's worker holds.
func MirrorLock(name string) string { return MirrorsDir + "/" + name + "/lock" }
