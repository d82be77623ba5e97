package restfront

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestARetryWithItsKeyTakesEffectOnceAtAnyConverter(t *testing.T) {
	t.Parallel()
	a := start(t)
	b := startOn(t, a.cell, defaultLimits)
	s := a.session()
	h := s.open(lockFile)
	tag := a.put(files+"/listed", "").etag()
	steps := [][4]string{
		{"PUT", files + "/d/f?parents=true", "one", "If-None-Match: *"},
		{"PUT", files + "/listed", "two", `If-Match: "9-9", ` + tag},
		{"POST", "/v1/commit", `{"operations": [{"path": "/ls/local/dir", "makeDirectory": {}}]}`},
		{"DELETE", files + "/d/f"},
		{"POST", s.url + "/handles", `{"path": "/ls/local/new", "creation": "CREATION_MUST"}`},
		{"POST", h + ":acquire"},
		{"PUT", h + "/contents", `{"contents": "eA=="}`},
		{"POST", h + ":release"},
		{"DELETE", h + "/node"},
	}
	send := func(f *front, i int) reply {
		headers := []string{fmt.Sprint("Idempotency-Key: step ", i), steps[i][3]}
		if steps[i][3] == "" {
			headers = headers[:1]
		}
		return f.do(steps[i][0], steps[i][1], steps[i][2], headers...)
	}
	var first []reply
	same := func(i int, got reply) {
		if want := first[i]; want.status >= 300 || got.status != want.status || got.body != want.body || got.etag() != want.etag() {
			t.Errorf("%s gave %d %s, and then %d %s", got.request, want.status, want.body, got.status, got.body)
		}
	}
	for i := range steps {
		var atOnce sync.WaitGroup
		var other reply
		atOnce.Go(func() { other = send(b, i) })
		first = append(first, send(a, i))
		atOnce.Wait()
		same(i, other)
	}
	a.cell.Restart(0)
	for i := range steps {
		same(i, send(b, i))
	}
	b.get(files + "/d/f").is(404)
	b.get("/v1/nodes/ls/local/listed").has(`"contentGeneration":"2"`)

	b.put(files+"/listed", "three", "Idempotency-Key: step 1", steps[1][3]).fails(400, api.ErrInvalid, "different request")
	b.put(files+"/listed", "two", "Idempotency-Key: new", steps[1][3]).fails(412, api.ErrConditionFailed, "If-Match")
	for _, key := range []string{"", `""`, "é", strings.Repeat("k", 256)} {
		b.put(files+"/listed", "x", "Idempotency-Key: "+key).fails(400, api.ErrInvalid, "Idempotency-Key")
	}
	token, err := a.cell.Client(t).Admin().AddUser(t.Context(), "alice")
	if err != nil {
		t.Fatal(err)
	}
	b.put(files+"/hers", "x", "Idempotency-Key: step 1", "Authorization: Bearer "+token).is(201)
}

func TestTheConvertersOwnRetryTakesEffectOnce(t *testing.T) {
	t.Parallel()
	direct, network := start(t), testrelay.Listen(t)
	f := startWith(t, direct.cell, client.Config{Dial: network.Dial}, defaultLimits)
	h := f.session().open(lockFile)
	network.Blackhole(testrelay.ToClient)
	answered := f.later(h+":tryAcquire", "")
	direct.awaitLock(1, 0)
	network.Drop()
	network.Heal()
	testenv.Receive(t, answered).has(direct.get(h + "/sequencer").field("sequencer"))
}
