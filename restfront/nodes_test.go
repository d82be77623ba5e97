package restfront

import (
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

func TestMetadata(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.get("/v1/nodes/ls/local/f").fails(404, api.ErrNotFound, "")
	h, err := f.cell.Client(t).Open(t.Context(), "/ls/local/f", client.OpenOptions{Write: true, Create: client.MustCreate, Ephemeral: true})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := h.Acquire(t.Context(), client.LockOptions{Contents: []byte("abc")}); err != nil {
		t.Fatal(err)
	}
	body := []byte(f.get("/v1/nodes/ls/local/f").is(200).body)
	var got chubbyv1.Stat
	if err := protojson.Unmarshal(body, &got); err != nil {
		t.Fatal(err)
	}
	want := &chubbyv1.Stat{
		Instance: got.GetInstance(), Version: got.GetVersion(), ContentGeneration: 2, LockGeneration: 1, Size: 3,
		Checksum:  0x44bc2cf5ad770999, // XXH64 of "abc"
		Ephemeral: true, LockMode: chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE, Holders: 1, ContentsHeld: true,
		Acl: &chubbyv1.ACL{Read: "everyone", Write: "everyone", Change: "everyone"},
	}
	fields := map[string]json.RawMessage{"mirror": nil} // Only a copy has this one.
	if err := json.Unmarshal(body, &fields); err != nil || !proto.Equal(&got, want) || len(fields) != got.ProtoReflect().Descriptor().Fields().Len() {
		t.Errorf("got %s, want every field of %v", body, want)
	}
}

func TestNoFieldOfStatIsForgotten(t *testing.T) {
	message := statMessage(client.Stat{
		Instance: 1, ContentGeneration: 1, LockGeneration: 1, ACLGeneration: 1, Version: 1, Checksum: 1, Size: 1,
		Expires: time.UnixMilli(1), Holders: 1, Lock: client.Shared, Directory: true, Ephemeral: true, ContentsHeld: true,
		Mirror: client.Mirror{Name: "master", Principal: "mirror"},
	}).ProtoReflect()
	for fields, i := message.Descriptor().Fields(), 0; i < fields.Len(); i++ {
		if field := fields.Get(i); !message.Has(field) {
			t.Errorf("%s is not set", field.Name())
		}
	}
}

// names pages through a directory.
func (f *front) names(dir string, limit int) (names []string) {
	f.t.Helper()
	for after := ""; ; after = names[len(names)-1] {
		var page chubbyv1.ReadDirResponse
		body := f.get(fmt.Sprintf("/v1/dirs%s?limit=%d&after=%s", dir, limit, url.QueryEscape(after))).is(200).body
		if err := protojson.Unmarshal([]byte(body), &page); err != nil || len(page.GetEntries()) > limit || page.GetMore() && len(page.GetEntries()) < limit {
			f.t.Fatalf("a page of %d is %.300s (%v)", limit, body, err)
		}
		for _, entry := range page.GetEntries() {
			names = append(names, entry.GetName())
		}
		if !page.GetMore() {
			return names
		}
	}
}

func TestListingsPageAsADirectoryGrows(t *testing.T) {
	t.Parallel()
	f := start(t)
	const dir = "/ls/local/d"
	direct := f.cell.Client(t)
	if err := direct.Mkdir(t.Context(), dir); err != nil {
		t.Fatal(err)
	}
	f.get("/v1/dirs" + dir).holds(`{"entries":[],"more":false}` + "\n")

	var want []string
	for _, size := range []int{6, api.MaxPageSize, api.MaxPageSize + 1} {
		var more client.Transaction
		for len(want) < size {
			want = append(want, fmt.Sprintf("<é&+ %04d", len(want)))
			more.Do = append(more.Do, client.Operation{Path: dir + "/" + want[len(want)-1]})
		}
		if _, err := direct.Commit(t.Context(), more); err != nil {
			t.Fatal(err)
		}
		for _, limit := range []int{size / 2, api.MaxPageSize, size/3 + 1} {
			if got := f.names(dir, limit); !slices.Equal(got, want) {
				t.Errorf("%d children in pages of %d gave %d names", size, limit, len(got))
			}
		}
	}
	f.get("/v1/dirs"+dir+"/"+url.PathEscape(want[0])).fails(409, api.ErrWrongType, "")
	f.get("/v1/dirs/ls/local/absent").fails(404, api.ErrNotFound, "")
}
