package index

import (
	"fmt"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client/naming"
)

const (
	// MaxAnswerBytes bounds the records of one response. With a thousand names
	// and error messages beside them, that stays under gRPC's usual 4 MiB.
	MaxAnswerBytes = 2 << 20
	// maxSiblings and maxSiblingBytes bound what a response carries unasked.
	maxSiblings     = 2000
	maxSiblingBytes = 256 << 10
)

// Lookup answers a request.
func (x *Index) Lookup(request *chubbyv1.NamesLookupRequest) *chubbyv1.NamesLookupResponse {
	response := &chubbyv1.NamesLookupResponse{Results: make([]*chubbyv1.NameResult, len(request.GetNames()))}
	room := MaxAnswerBytes
	var instances []*entry
	for i, asked := range request.GetNames() {
		name, err := naming.Canonical(asked)
		result := &chubbyv1.NameResult{Name: name}
		response.Results[i] = result
		switch e := x.entries[name]; {
		case err != nil:
			result.Error = failure(api.ErrInvalid, "%v", err)
		case e == nil || len(e.nodes) == 0:
			result.Error = failure(api.ErrNotFound, "no such name: %q", name)
		case e.size+e.below > MaxAnswerBytes:
			result.Error = failure(api.ErrTooLarge, "the instances of %q are over the limit of %d bytes for a lookup; watch the name instead", name, MaxAnswerBytes)
		case e.size+e.below > room:
			result.Error = failure(api.ErrOverLimit, "the response has reached its limit of %d bytes; ask for %q again", MaxAnswerBytes, name)
		default:
			room -= e.size + e.below
			result.Records = x.Records(name)
			if e.size > 0 && !request.GetOmitSiblings() {
				instances = append(instances, e)
			}
		}
	}
	response.Siblings = x.siblings(instances, min(room, maxSiblingBytes))
	return response
}

func failure(kind api.Kind, format string, args ...any) *chubbyv1.Error {
	return &chubbyv1.Error{Kind: string(kind), Message: fmt.Sprintf(format, args...)}
}

// siblings returns the rest of the instances' batches, as far as room allows.
func (x *Index) siblings(instances []*entry, room int) []*chubbyv1.NameRecord {
	asked := make(map[*entry]bool, len(instances))
	for _, e := range instances {
		asked[e] = true
	}
	var records []*chubbyv1.NameRecord
	done := map[*entry]bool{} // by the batch's first entry
	for _, e := range instances {
		family := x.entries[Parent(e.name)].children
		i, _ := family.find(e.name)
		if done[family[i][0]] {
			continue
		}
		done[family[i][0]] = true
		for _, sibling := range family[i] {
			// A name that is a directory too stands for more than its own records.
			if asked[sibling] || sibling.isDirectory() {
				continue
			}
			if room -= sibling.size; room < 0 || len(records)+len(sibling.nodes) > maxSiblings {
				return records
			}
			records = sibling.appendOwn(records)
		}
	}
	return records
}
