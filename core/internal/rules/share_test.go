package rules

import (
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
)

// sharedMaster is a master whose every commit and confirmation succeeds at once.
type sharedMaster struct {
	*Master
	t *testing.T
}

func newSharedMaster(t *testing.T) sharedMaster {
	m, err := New(Config{Cell: api.LocalCell, Epoch: 1, QuotaBytes: 1 << 30, Random: rand.Reader}, 0, nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	return sharedMaster{m, t}
}

var errUnanswered = errors.New("no answer yet")

func named(principal string) Caller { return Caller{Own: identity.Credentials{Certificate: principal}} }

func (m sharedMaster) ask(principal string, request proto.Message) (response proto.Message, err error) {
	err = errUnanswered
	m.Serve(Now{}, named(principal), request, func(r proto.Message, e error) { response, err = r, e })
	for m.TakeBatch() != nil {
		m.Committed(Now{})
	}
	for m.TakeConfirm() {
		m.Confirmed(Now{})
	}
	return response, err
}

func (m sharedMaster) expect(principal string, request proto.Message, want error) {
	m.t.Helper()
	if _, err := m.ask(principal, request); !errors.Is(err, want) {
		m.t.Fatalf("%s gets %v, want %v", principal, err, want)
	}
}

func (m sharedMaster) newSession(principal string) string {
	response, _ := m.ask(principal, &chubbyv1.CreateSessionRequest{})
	created, _ := response.(*chubbyv1.CreateSessionResponse)
	return created.GetSession()
}

func putting(call *chubbyv1.Call, contents []byte, names ...string) *chubbyv1.CommitRequest {
	r := &chubbyv1.CommitRequest{Call: call}
	for _, name := range names {
		r.Operations = append(r.Operations, &chubbyv1.Operation{Path: api.Root + "/" + name, Action: &chubbyv1.Operation_Put{Put: &chubbyv1.Put{Contents: contents}}})
	}
	return r
}

func TestOnePrincipalsWaitingWritesKeepNobodyElseOut(t *testing.T) {
	for contents, room := range map[int]int{0: maxPrincipalParkedCalls, api.MaxFileSize: maxPrincipalParkedBytes / api.MaxFileSize} {
		m := newSharedMaster(t)
		silent := &chubbyv1.Call{Session: m.newSession("al"), Epoch: 1, Cache: true}
		m.expect("al", &chubbyv1.GetStatRequest{Call: silent, Path: api.Root + "/cached"}, api.ErrNotFound)
		write := putting(nil, make([]byte, contents), "cached")
		for range room {
			m.expect("al", write, errUnanswered)
		}
		m.expect("al", write, api.ErrOverLimit)
		m.expect("al", putting(nil, nil, "other"), nil)
		m.expect("bo", putting(nil, nil, "cached"), errUnanswered)
		if contents == 0 {
			m.expect("al", &chubbyv1.CloseSessionRequest{Call: silent}, nil)
			if a := m.accountOf("al"); m.parked != 0 || a.parked != 0 || a.parkedBytes != 0 {
				t.Fatalf("%d calls are still counted: %+v", m.parked, a)
			}
		}
	}
}

func TestFollowersLeaveRoomForOtherPrincipalsAndForConverters(t *testing.T) {
	m := newSharedMaster(t)
	var last *Follower
	fill := func(principal string) (n int) {
		for ; ; n++ {
			f, err := m.Follow(Now{}, named(principal), &chubbyv1.FollowRequest{Path: api.KVDir}, func() {})
			if errors.Is(err, api.ErrOverLimit) {
				return n
			}
			last = f
		}
	}
	if got := fmt.Sprint(fill("al"), fill("bo"), fill("cy"), fill(api.Admin)); got != "20000 20000 5000 5000" {
		t.Fatalf("the principals got %s followers", got)
	}
	if m.Unfollow(Now{}, last); fill(api.Admin) != 1 {
		t.Fatal("an ended follower's place is not free")
	}
}

func TestLargeResultsCountAgainstTheirPrincipal(t *testing.T) {
	m := newSharedMaster(t)
	var names []string
	for i := range api.MaxCommitItems {
		names = append(names, strings.Repeat("x", i%7)+fmt.Sprint(i))
	}
	session := m.newSession("al")
	on := func(slot uint32, number uint64) *chubbyv1.Call {
		return &chubbyv1.Call{Session: session, Epoch: 1, Slot: slot, Number: number}
	}
	m.expect("al", putting(on(0, 1), nil, names...), nil)
	a := m.accountOf("al")
	others := maxPrincipalResultBytes - a.resultBytes
	a.resultBytes += others // As if other sessions had the rest.
	m.expect("al", putting(on(1, 1), nil, names...), api.ErrOverLimit)
	m.expect("al", putting(on(1, 2), nil, names[0]), nil)
	m.expect("al", putting(on(0, 2), nil, names...), nil)
	m.expect("al", &chubbyv1.CloseSessionRequest{Call: on(0, 0)}, nil)
	if a.resultBytes != others {
		t.Fatalf("an ended session is still charged %d bytes", a.resultBytes-others)
	}
}
