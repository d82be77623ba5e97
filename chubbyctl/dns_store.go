package main

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/zone"
)

const (
	// claimLife is how long an import may stall before others may delete its parts.
	claimLife = 10 * time.Minute
	// abandonTimeout bounds the tidying after an import that failed or was interrupted.
	abandonTimeout = 2 * time.Second
	// exportTries is how often a zone may be replaced while it is being fetched.
	exportTries = 10
)

// zoneFiles is the files of one stored zone, which package zone describes.
type zoneFiles struct {
	client *client.Client
	// name is that of the manifest.
	name string
}

func zonePath(name string) string { return api.ZonesDir + "/" + name }

// manifest also returns a condition that holds while the manifest is as it was read, or still absent.
func (f zoneFiles) manifest(ctx context.Context) (*zone.Manifest, client.Condition, error) {
	file, err := f.client.ReadFile(ctx, zonePath(f.name))
	if err != nil {
		return nil, client.Condition{Path: zonePath(f.name), Absent: true}, err
	}
	m, err := zone.ParseManifest(f.name, file.Contents)
	return m, client.Condition{Path: zonePath(f.name), Instance: file.Stat.Instance, ContentGeneration: file.Stat.ContentGeneration}, err
}

// put writes any parts, and then switches to them by writing the manifest.
func (f zoneFiles) put(ctx context.Context, stored zone.Stored, progress func(done, total int)) error {
	if len(stored.Parts) == 0 {
		_, err := f.client.WriteFile(ctx, zonePath(f.name), stored.Contents)
		return err
	}
	claim := client.Operation{Path: zonePath(stored.Manifest.Claim()), TTL: claimLife}
	// Once the claim has gone it never comes back, which is what makes a sweep safe.
	claimed := []client.Condition{{Path: claim.Path}}
	_, err := f.client.Commit(ctx, client.Transaction{Do: []client.Operation{claim}})
	for i := 0; i < len(stored.Parts) && err == nil; i++ {
		part := client.Operation{Path: zonePath(stored.Manifest.PartName(i)), Contents: stored.Parts[i]}
		_, err = f.client.Commit(ctx, client.Transaction{If: claimed, Do: []client.Operation{claim, part}})
		progress(i+1, len(stored.Parts))
	}
	if err == nil {
		_, err = f.client.Commit(ctx, client.Transaction{If: claimed, Do: []client.Operation{
			{Path: zonePath(f.name), Contents: stored.Contents}, {Path: claim.Path, Action: client.Remove},
		}})
	}
	if err == nil {
		return nil
	}
	tidy, cancel := context.WithTimeout(context.WithoutCancel(ctx), abandonTimeout)
	defer cancel()
	if unlessGone(f.client.Remove(tidy, claim.Path)) == nil {
		_ = f.sweep(tidy) // The next import sweeps again.
	}
	if errors.Is(err, api.ErrConditionFailed) {
		return api.Errorf(api.ErrConditionFailed, "the import stalled for over %v, or its files were deleted; the zone is unchanged", claimLife)
	}
	return err
}

// sweep deletes the parts that neither the manifest nor a running import needs.
func (f zoneFiles) sweep(ctx context.Context) error {
	parts, running := map[string][]client.Operation{}, map[string]bool{}
	for entry, err := range children(ctx, f.client, api.ZonesDir, f.name+"@") {
		if err != nil {
			return err
		}
		if !strings.HasPrefix(entry.Name, f.name+"@") {
			break
		}
		if _, claim := zone.SplitFileName(entry.Name); claim == entry.Name {
			running[claim] = true
		} else {
			parts[claim] = append(parts[claim], client.Operation{Path: zonePath(entry.Name), Action: client.Remove})
		}
	}
	if len(parts) == 0 {
		return nil
	}
	m, unchanged, err := f.manifest(ctx)
	if unlessGone(err) != nil {
		return err
	}
	for claim, removals := range parts {
		if running[claim] || m != nil && m.Claim() == claim {
			continue
		}
		for batch := range slices.Chunk(removals, api.MaxCommitItems) {
			_, err := f.client.Commit(ctx, client.Transaction{If: []client.Condition{unchanged, {Path: zonePath(claim), Absent: true}}, Do: batch})
			// Either error means that another command has got here, and it sweeps too.
			if unlessGone(err) != nil && !errors.Is(err, api.ErrConditionFailed) {
				return err
			}
		}
	}
	return nil
}

// get returns one whole version of the zone.
func (f zoneFiles) get(ctx context.Context, progress func(done, total int)) (*zone.Zone, error) {
	var tried client.Condition
	for range exportTries {
		m, version, err := f.manifest(ctx)
		if err != nil {
			return nil, err
		}
		if version == tried {
			return nil, api.Errorf(api.ErrInvalid, "the stored zone %v has lost a part; import it again", m.Origin())
		}
		done := 0
		z, err := m.Decode(func(name string) (string, error) {
			file, err := f.client.ReadFile(ctx, zonePath(name))
			done++
			progress(done, m.Parts)
			return file.Contents, err
		})
		if !errors.Is(err, api.ErrNotFound) {
			return z, err
		}
		tried = version
	}
	return nil, api.Errorf(api.ErrBusy, "the zone was replaced %d times while it was being fetched", exportTries)
}
