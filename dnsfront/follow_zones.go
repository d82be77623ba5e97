package dnsfront

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/dnsfront/internal/authority"
	"github.com/chubby/chubby/internal/zone"
)

// zonesFollower keeps the store's imported zones equal to the cell's. Its maps
// are keyed by names within the zones directory.
type zonesFollower struct {
	*Server
	// files has the contents of manifests and parts, which are compressed.
	files map[string]string
	// served has the origin of each manifest whose zone is in the store.
	served map[string]zone.Name
	// faults says why each manifest that could not be loaded was not.
	faults map[string]string
	// due is the manifests to look at when the update is whole.
	due map[string]bool
}

func (s *Server) followZones(ctx context.Context) error {
	f := &zonesFollower{Server: s, files: map[string]string{}, served: map[string]zone.Name{}, faults: map[string]string{}, due: map[string]bool{}}
	return s.follow(ctx, zonesFeed, api.ZonesDir, f.apply)
}

func (f *zonesFollower) apply(update client.Update) {
	if update.Reset {
		for name := range f.files {
			f.note(name)
		}
		clear(f.files)
	}
	for _, change := range update.Changes {
		name, ok := strings.CutPrefix(change.Path, api.ZonesDir+"/")
		switch {
		case !ok || change.Stat.Directory:
		case change.Deleted:
			delete(f.files, name)
			f.note(name)
		case change.Created || change.Written:
			f.files[name] = change.Contents
			f.note(name)
		}
	}
	if update.More {
		return
	}
	for name := range f.due {
		f.load(name)
	}
	f.due = map[string]bool{}
	f.metrics.zones.Store(int64(len(f.served)))
	f.metrics.skippedZones.Store(int64(len(f.faults)))
}

// note records that a file has changed. A part matters only to a zone that could
// not be loaded: it may have been copied here after its manifest.
func (f *zonesFollower) note(name string) {
	if manifest, claim := zone.SplitFileName(name); claim == "" || f.faults[manifest] != "" {
		f.due[manifest] = true
	}
}

func (f *zonesFollower) load(name string) {
	contents, exists := f.files[name]
	if !exists {
		f.store.RemoveZone(f.served[name])
		delete(f.served, name)
		delete(f.faults, name)
		return
	}
	err := f.serve(name, contents)
	if err == nil {
		delete(f.faults, name)
		return
	}
	if f.faults[name] != err.Error() {
		f.config.Logger.Warn("skipping a stored zone", "path", api.ZonesDir+"/"+name, "reason", err)
	}
	f.faults[name] = err.Error()
}

// serve puts a zone in the store. If it cannot, the version that is there stays.
func (f *zonesFollower) serve(name, contents string) error {
	manifest, err := zone.ParseManifest(name, contents)
	if err != nil {
		return err
	}
	origin := manifest.Origin()
	z, err := manifest.Decode(f.part)
	if err != nil {
		// The zone's names must not be denied by its parent, nor sent to an upstream.
		if f.served[name] == "" && f.store.PutZone(authority.Unloadable(origin)) {
			f.served[name] = origin
		}
		return err
	}
	if !f.store.PutZone(authority.Import(z)) {
		return errors.New("this bridge makes that zone from service names")
	}
	f.served[name] = origin
	f.notifier.changed(origin)
	return nil
}

func (f *zonesFollower) part(name string) (string, error) {
	contents, ok := f.files[name]
	if !ok {
		return "", fmt.Errorf("its part %q is missing", name)
	}
	return contents, nil
}
