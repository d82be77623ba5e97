package core_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

func (x *team) limit(subject string, limits *chubbyv1.Amounts) {
	x.Helper()
	quota := &chubbyv1.Quota{Principal: subject, Limits: limits}
	if strings.HasPrefix(subject, "/") {
		quota.Principal, quota.Path = "", subject
	}
	x.ok(x.admin.Admin().SetQuota(x.ctx, quota))
}

func (x *team) used(subject string) *chubbyv1.Amounts {
	for _, quota := range must(x.admin.Admin().Quotas(x.ctx)) {
		if quota.GetPath()+quota.GetPrincipal() == subject {
			return quota.GetUsed()
		}
	}
	return nil
}

func (x *team) awaitWaiters(principal string, n uint64) {
	x.Helper()
	if x.used(principal) == nil {
		x.limit(principal, &chubbyv1.Amounts{Waiters: 1000})
	}
	testenv.Eventually(x.T, func() error {
		if got := x.used(principal).GetWaiters(); got != n {
			return fmt.Errorf("%d waiters, want %d", got, n)
		}
		return nil
	})
}

func TestASubtreesQuotaHoldsForEveryWayOfWriting(t *testing.T) {
	x := newTeam(t)
	x.ok(x.admin.Mkdir(x.ctx, dir+"/sub"))
	x.limit(dir, &chubbyv1.Amounts{Bytes: 10, Nodes: 3})
	x.cell.Restart(0) // Usage is counted again from what is stored.
	h := must(x.admin.Open(x.ctx, file, client.OpenOptions{Write: true}))
	big := []byte("eleven byte")
	refusals := []error{
		errOf(h.SetContents(x.ctx, big)), errOf(h.Acquire(x.ctx, client.LockOptions{Contents: big})),
		errOf(x.admin.WriteFile(x.ctx, file, big)), errOf(x.admin.WriteFile(x.ctx, dir+"/sub/new", big[:5])),
		errOf(x.admin.Open(x.ctx, dir+"/new", client.OpenOptions{Create: client.MustCreate, Contents: big[:5]})),
	}
	must(h.Acquire(x.ctx, client.LockOptions{}))
	for _, err := range append(refusals, h.ReleaseWithContents(x.ctx, big)) {
		x.fails(err, api.ErrNoSpace, `quota of 10 bytes on "/ls/local/team"`, "retry once")
	}
	x.put(dir+"/sub/new", "1234")
	x.fails(x.admin.Mkdir(x.ctx, dir+"/sub/fourth"), api.ErrNoSpace, "quota of 3 nodes")
	x.put(api.Root+"/elsewhere", string(big))
	must(x.admin.Commit(x.ctx, client.Transaction{Do: []client.Operation{
		{Action: client.Remove, Path: dir + "/sub/new"}, {Path: dir + "/sub/other", Contents: big[:3]},
	}}))
	if used := x.used(dir); used.GetBytes() != 9 || used.GetNodes() != 3 {
		t.Fatalf("used %v, want 9 bytes and 3 nodes", used)
	}
	x.limit(dir, &chubbyv1.Amounts{Bytes: 1})
	x.put(file, "less") // What is over its quota may shrink.
	x.limit(dir, nil)
	x.put(file, string(big))
}

func TestAWaitersContentsMeetTheQuotaWhenGranted(t *testing.T) {
	x := newTeam(t)
	options := client.OpenOptions{Write: true}
	holder, waiter := must(x.admin.Open(x.ctx, file, options)), must(x.as("alice").Open(x.ctx, file, options))
	must(holder.Acquire(x.ctx, client.LockOptions{}))
	waited := make(chan error, 1)
	go func() { waited <- errOf(waiter.Acquire(x.ctx, client.LockOptions{Contents: make([]byte, 100)})) }()
	x.awaitWaiters("alice", 1)
	x.limit(dir, &chubbyv1.Amounts{Bytes: 10})
	x.ok(holder.Release(x.ctx))
	x.fails(<-waited, api.ErrNoSpace)
}

func TestAPrincipalsQuotasSpanItsSessions(t *testing.T) {
	x := newTeam(t)
	x.limit("*", &chubbyv1.Amounts{Waiters: 1, Sessions: 1000})
	x.limit("alice", &chubbyv1.Amounts{Sessions: 2, Handles: 2})
	options := client.OpenOptions{Write: true}
	holder := must(x.admin.Open(x.ctx, file, options))
	must(holder.Acquire(x.ctx, client.LockOptions{}))
	first, second := x.as("alice"), x.as("alice")
	a, b := must(first.Open(x.ctx, file, options)), must(second.Open(x.ctx, file, options))
	waited := make(chan error, 1)
	go func() { waited <- errOf(a.Acquire(x.ctx, client.LockOptions{})) }()
	x.awaitWaiters("alice", 1)

	for range 2 {
		for what, err := range map[string]error{
			"2 sessions": errOf(x.as("alice").ReadFile(x.ctx, file)),
			"2 handles":  errOf(first.Open(x.ctx, file, options)),
			"1 waiters":  errOf(b.Acquire(x.ctx, client.LockOptions{})),
		} {
			x.fails(err, api.ErrOverLimit, "quota of "+what+` for "alice"`, "retry once")
		}
		x.cell.Restart(0)
	}
	x.ok(holder.Release(x.ctx))
	x.ok(<-waited)
	first.Close()
	if used := x.used("alice"); used.GetSessions() != 1 || used.GetHandles() != 1 || used.GetWaiters() != 0 {
		t.Fatalf("used %v after one session ended", used)
	}
	x.ok(errOf(x.as("alice").Open(x.ctx, file, options)))
}

func TestARateSaysWhenToRetryAndNeverKeepsALock(t *testing.T) {
	x := newTeam(t)
	alice := x.as("alice")
	h := must(alice.Open(x.ctx, file, client.OpenOptions{Write: true}))
	must(h.Acquire(x.ctx, client.LockOptions{}))
	x.limit("*", &chubbyv1.Amounts{RequestsPerSecond: 1})
	var refusal *api.Error
	testenv.Eventually(t, func() error {
		if !errors.As(errOf(h.SetContents(x.ctx, nil)), &refusal) {
			return errors.New("no write was refused")
		}
		return nil
	})
	x.fails(refusal, api.ErrOverLimit, `quota of 1 requests a second for "alice"`, "retry after "+refusal.RetryAfter.String())
	x.ok(h.Release(x.ctx))
	time.Sleep(refusal.RetryAfter)
	testenv.Eventually(t, func() error { return errOf(h.SetContents(x.ctx, nil)) })
	for range 3 { // Nor does it keep an admin from lifting it.
		x.limit("*", nil)
	}
}

func TestBadQuotasAreRefused(t *testing.T) {
	x := newTeam(t)
	for want, quota := range map[string]*chubbyv1.Quota{
		"a path or a principal": {Path: dir, Principal: "alice"},
		"only bytes and nodes":  {Path: dir, Limits: &chubbyv1.Amounts{Sessions: 1}},
		"only sessions":         {Principal: "alice", Limits: &chubbyv1.Amounts{Bytes: 1}},
		"does not start with":   {Path: "team"},
		"a name has only":       {Principal: "a b"},
	} {
		x.fails(x.admin.Admin().SetQuota(x.ctx, quota), api.ErrInvalid, want)
	}
}
