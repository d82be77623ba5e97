package rules_test

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

func (p *partitioned) randomPath(root string) string {
	for range 1 + p.random.IntN(3) {
		root += "/" + string(rune('a'+p.random.IntN(2)))
	}
	return root
}

func (p *partitioned) randomOperation(root string) *chubbyv1.Operation {
	op := &chubbyv1.Operation{Path: p.randomPath(root)}
	switch p.random.IntN(5) {
	case 0:
		op.Action = &chubbyv1.Operation_Put{Put: &chubbyv1.Put{}}
	case 1, 2:
		op.Action = &chubbyv1.Operation_MakeDirectory{MakeDirectory: &chubbyv1.MakeDirectory{}}
	default:
		op.Action = &chubbyv1.Operation_Remove{Remove: &chubbyv1.Remove{}}
	}
	return op
}

func makeDirectory(path string) *chubbyv1.CommitRequest {
	return &chubbyv1.CommitRequest{Operations: []*chubbyv1.Operation{{Path: path, Action: &chubbyv1.Operation_MakeDirectory{MakeDirectory: &chubbyv1.MakeDirectory{}}}}}
}

func TestPartitionsNeverStoreAnOrphan(t *testing.T) {
	t.Parallel()
	outcomes := map[api.Kind]int{}
	for seed := range uint64(150) {
		p, root := newPartitioned(t, seed, 2+int(seed%3)), fmt.Sprint(api.Root, "/top", seed)
		p.must(root, makeDirectory(root))
		p.onStore = func() {
			nodes := p.durable()
			for name := range nodes {
				if name != api.Root && !nodes[path.Dir(name)].GetStat().GetDirectory() {
					t.Fatalf("seed %d: %q is stored, and its directory is not", seed, name)
				}
			}
		}
		for range 1500 {
			switch draw := p.random.IntN(100); {
			case draw < 15:
				p.commit(p.randomOperation(root), func(err error) { outcomes[api.KindOf(err)]++ })
			case draw < 16:
				p.crash(p.random.IntN(len(p.parts)))
			case draw < 20:
				p.pass(30 * time.Millisecond)
			default:
				p.step()
			}
		}
		p.drain()
		// Nothing is left over that would keep a directory from being deleted.
		for _, name := range slices.Backward(slices.Sorted(maps.Keys(p.durable()))) {
			if strings.HasPrefix(name, root) {
				p.must(name, &chubbyv1.CommitRequest{Operations: []*chubbyv1.Operation{{Path: name, Action: &chubbyv1.Operation_Remove{Remove: &chubbyv1.Remove{}}}}})
			}
		}
	}
	for _, kind := range []api.Kind{"", api.ErrNotEmpty, api.ErrNotFound, api.ErrWrongType, api.ErrExists} {
		if outcomes[kind] < 100 {
			t.Errorf("only %d calls ended with %q", outcomes[kind], kind)
		}
		delete(outcomes, kind)
	}
	if len(outcomes) > 0 {
		t.Errorf("calls also ended with %v", outcomes)
	}
}

func TestPartitionsTogetherKeepASubtreesQuota(t *testing.T) {
	t.Parallel()
	const limit = 4
	refused, full := 0, 0
	for seed := range uint64(60) {
		p, root := newPartitioned(t, seed, 3), fmt.Sprint(api.Root, "/top", seed)
		p.must(root, makeDirectory(root))
		p.call(api.ACLDir+"/x", &chubbyv1.SetQuotaRequest{Quota: &chubbyv1.Quota{Path: root, Limits: &chubbyv1.Amounts{Nodes: limit}}}, func(proto.Message, error) {})
		p.spread()
		p.drain()
		p.onStore = func() {
			below := slices.DeleteFunc(slices.Collect(maps.Keys(p.durable())), func(name string) bool { return !strings.HasPrefix(name, root+"/") })
			if len(below) > limit {
				t.Fatalf("seed %d: a quota of %d nodes holds %q", seed, limit, below)
			} else if len(below) == limit {
				full++
			}
		}
		for range 1500 {
			if p.random.IntN(100) >= 15 {
				p.step()
				continue
			}
			p.commit(p.randomOperation(root), func(err error) {
				if errors.Is(err, api.ErrNoSpace) {
					refused++
				}
			})
		}
		p.drain()
	}
	if refused < 100 || full < 100 {
		t.Errorf("the quota was full %d times, and refused %d calls", full, refused)
	}
}

// The lock's next holder reads the file. If it finds none, a write under the old hold may never show up later.
func TestAWriteFencedByAnotherPartitionsLockNeverFollowsTheHold(t *testing.T) {
	t.Parallel()
	const lock, directory, file = api.Root + "/lock", api.Root + "/fenced", api.Root + "/fenced/file"
	outcomes := map[api.Kind]int{}
	for seed := range uint64(300) {
		p := newPartitioned(t, seed, 3)
		if p.holder(lock) == p.holder(file) {
			t.Fatal("the lock and the file are in one partition")
		}
		p.must(directory, makeDirectory(directory))
		created, _ := p.must(lock, &chubbyv1.CreateSessionRequest{}).(*chubbyv1.CreateSessionResponse)
		call := &chubbyv1.Call{Session: created.GetSession()}
		opened, _ := p.must(lock, &chubbyv1.OpenRequest{Call: call, Path: lock, Write: true, Creation: chubbyv1.Creation_CREATION_MAY}).(*chubbyv1.OpenResponse)
		held, _ := p.must(lock, &chubbyv1.AcquireRequest{Call: call, Handle: opened.GetHandle()}).(*chubbyv1.AcquireResponse)

		var written, found error
		write := &chubbyv1.CommitRequest{Sequencers: []string{held.GetSequencer()}, Operations: []*chubbyv1.Operation{{Path: file, Action: &chubbyv1.Operation_Put{Put: &chubbyv1.Put{}}}}}
		p.call(file, write, func(_ proto.Message, err error) { written = err })
		for range p.random.IntN(3) {
			p.step()
		}
		p.call(lock, &chubbyv1.ReleaseRequest{Call: call, Handle: opened.GetHandle()}, func(proto.Message, error) {
			p.messages = append(p.messages, func() {
				p.call(file, &chubbyv1.GetStatRequest{Path: file}, func(_ proto.Message, err error) { found = err })
			})
		})
		p.drain()
		if outcomes[api.KindOf(written)]++; (written == nil) != (found == nil) {
			t.Fatalf("seed %d: the write gave %v, and a read after the release %v", seed, written, found)
		}
	}
	if outcomes[""] < 20 || outcomes[api.ErrStaleSequencer] < 20 || len(outcomes) != 2 {
		t.Errorf("the writes ended with %v", outcomes)
	}
}
