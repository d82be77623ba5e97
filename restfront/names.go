package restfront

import (
	"context"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/client/naming"
)

const (
	maxLookupNames = 1000
	// lookupsAtOnce is how many names of one request are read at a time.
	lookupsAtOnce = 8
)

// Lookup reads the names from the consistent cache, with the caller's rights.
func (s service) Lookup(ctx context.Context, in *restv1.LookupRequest) (*restv1.LookupResponse, error) {
	r, names := requestOf(ctx), in.GetNames()
	if len(names) > maxLookupNames {
		return nil, api.Errorf(api.ErrTooLarge, "%d names are over the limit of %d for one lookup", len(names), maxLookupNames)
	}
	ctx, cancel := s.callContext(r)
	defer cancel()
	results := make([]*restv1.LookupResult, len(names))
	room := api.MaxMessageSize
	for start := 0; start < len(names); start += lookupsAtOnce {
		end := min(start+lookupsAtOnce, len(names))
		var group errgroup.Group
		for i := start; i < end; i++ {
			results[i] = &restv1.LookupResult{Name: names[i]}
			if room > 0 {
				group.Go(func() error { return lookup(ctx, r, results[i]) })
			}
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
		for _, result := range results[start:end] {
			switch size := proto.Size(result); {
			case size > api.MaxMessageSize:
				result.Records, result.Error = nil, errorMessage(api.Errorf(api.ErrTooLarge, "the name's records are over 4 MiB; follow its directory with /v1/events"))
			case size > room:
				result.Records, result.Error, room = nil, errorMessage(api.Errorf(api.ErrOverLimit, "this answer has reached 4 MiB; ask for the name again")), 0
			default:
				room -= size
			}
		}
	}
	return &restv1.LookupResponse{Results: results}, nil
}

// lookup fills in a result. It fails only for what is not the name's own fault.
func lookup(ctx context.Context, r *request, result *restv1.LookupResult) error {
	found, err := naming.Lookup(ctx, r.client, result.GetName())
	if kind := api.KindOf(err); kind == api.ErrNotFound || kind == api.ErrInvalid {
		result.Error = errorMessage(err)
		return nil
	}
	for _, record := range found.Records {
		result.Records = append(result.Records, &chubbyv1.NameRecord{
			Name: record.Name, Host: record.Host, Port: uint32(record.Port), Priority: uint32(record.Priority), Weight: uint32(record.Weight),
			Meta: record.Meta, WhileLocked: record.WhileLocked,
		})
	}
	return err
}
