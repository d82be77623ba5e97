package client

import (
	"cmp"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/chubby/chubby/api/chubbyv1"
)

// addCounts adds each unsigned number of a message to the same of another. Both may be nil.
func addCounts[M proto.Message](sum, more M) {
	to := sum.ProtoReflect()
	more.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		if field.Kind() == protoreflect.Uint64Kind && !field.IsList() && to.IsValid() {
			to.Set(field, protoreflect.ValueOfUint64(to.Get(field).Uint()+value.Uint()))
		}
		return true
	})
}

// addRates adds those of the same name together, and keeps the busiest first.
func addRates(sum, more []*chubbyv1.Rate) []*chubbyv1.Rate {
	for _, rate := range more {
		if i := slices.IndexFunc(sum, func(r *chubbyv1.Rate) bool { return r.GetName() == rate.GetName() }); i >= 0 {
			sum[i].CallsPerSecond += rate.GetCallsPerSecond()
			sum[i].ChangesPerSecond += rate.GetChangesPerSecond()
		} else {
			sum = append(sum, rate)
		}
	}
	slices.SortStableFunc(sum, func(a, b *chubbyv1.Rate) int { return cmp.Compare(b.GetCallsPerSecond(), a.GetCallsPerSecond()) })
	return sum
}

// mergeQuotas returns the quotas of the partition where they are set, with what is used in all.
func mergeQuotas(all []*chubbyv1.ListQuotasResponse, source int) []*chubbyv1.Quota {
	quotas := all[source].GetQuotas()
	used := map[[2]string]*chubbyv1.Amounts{}
	for _, q := range quotas {
		used[[2]string{q.GetPath(), q.GetPrincipal()}] = q.GetUsed()
	}
	for _, other := range slices.Delete(all, source, source+1) {
		for _, q := range other.GetQuotas() {
			addCounts(used[[2]string{q.GetPath(), q.GetPrincipal()}], q.GetUsed())
		}
	}
	return quotas
}

// mergePages makes one page of each partition's. It ends where the first of those that are not the last does.
func mergePages[P interface{ GetMore() bool }, T any](pages []P, items func(P) []T, key func(T) string) (merged []T, more bool) {
	var last string
	for _, page := range pages {
		own := items(page)
		if merged = append(merged, own...); page.GetMore() && len(own) > 0 && (!more || key(own[len(own)-1]) < last) {
			last, more = key(own[len(own)-1]), true
		}
	}
	slices.SortFunc(merged, func(a, b T) int { return cmp.Compare(key(a), key(b)) })
	return slices.DeleteFunc(merged, func(item T) bool { return more && key(item) > last }), more
}
