package naming_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
)

// Reading the cell and asking a name server must give the same answers.
func TestBothLookupsFollowTheRules(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	const locked = `{"host":"192.0.2.9","while_locked":true}`
	for path, contents := range map[string]string{
		"prod/web/0":        "192.0.2.1:80",
		"prod/web/a":        "192.0.2.2:80",
		"prod/web/A":        "192.0.2.3:80",
		"Prod/WEB/1":        "[2001:db8::1]:80",
		"prod/Web":          "lb.example.org",
		"prod/web/bad":      "192.0.2.300",
		"prod/web/v1.2":     "192.0.2.4:80",
		"prod/web/x.y/0":    "192.0.2.5:80",
		"prod/web/canary/0": "192.0.2.6:80",
		"prod/web/unheld":   locked,
		"prod/db/primary":   locked,
	} {
		commit(t, c, put(path, contents))
	}
	handle := must(c.Open(t.Context(), api.NamesDir+"/prod/web/held", client.OpenOptions{Write: true, Create: client.MustCreate}))
	must(handle.Acquire(t.Context(), client.LockOptions{Contents: []byte(locked)}))
	later := must(c.Open(t.Context(), api.NamesDir+"/prod/db/primary", client.OpenOptions{Write: true}))
	must(later.Acquire(t.Context(), client.LockOptions{}))
	address, _ := serve(t, c)
	cached := newClient(t, naming.Config{Addresses: []string{address}})

	for _, want := range [][2]string{
		{"0.web.prod", "0.web.prod=192.0.2.1:80"},
		{"1.WEB.prod.", "1.web.prod=[2001:db8::1]:80"},
		{"a.web.prod", "a.web.prod=192.0.2.3:80 a.web.prod=192.0.2.2:80"},
		{"web.prod", "0.web.prod=192.0.2.1:80 1.web.prod=[2001:db8::1]:80 a.web.prod=192.0.2.3:80 a.web.prod=192.0.2.2:80 " +
			"held.web.prod=192.0.2.9 web.prod=lb.example.org"},
		{"prod", "web.prod=lb.example.org"},
		{"db.prod", ""},
		{"primary.db.prod", "not_found"},
		{"bad.web.prod", "not_found"},
		{"unheld.web.prod", "not_found"},
		{"v1.2.web.prod", "not_found"},
		{"0.x.y.web.prod", "not_found"},
		{"x.0.web.prod", "not_found"},
		{"nowhere", "not_found"},
		{"a..b", "invalid"},
	} {
		if got := describe(naming.Lookup(t.Context(), c, want[0])); got != want[1] {
			t.Errorf("the cell has %s as %q; want %q", want[0], got, want[1])
		}
		if got := describe(cached.Lookup(t.Context(), want[0])); got != want[1] {
			t.Errorf("the name server has %s as %q; want %q", want[0], got, want[1])
		}
	}

	for name, want := range map[string]string{"web.prod": "bad v1.2 x.y", "bad.web.prod": "bad", "unheld.web.prod": ""} {
		result, _ := naming.Lookup(t.Context(), c, name)
		var got []string
		for _, skipped := range result.Skipped {
			if errors.Is(skipped.Err, api.ErrInvalid) {
				got = append(got, strings.TrimPrefix(skipped.Path, api.NamesDir+"/prod/web/"))
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s skips %v; want %s", name, result.Skipped, want)
		}
	}

	if err := handle.Release(t.Context()); err != nil {
		t.Fatal(err)
	}
	if got := describe(naming.Lookup(t.Context(), c, "held.web.prod")); got != "not_found" {
		t.Errorf("after its release the instance is %q", got)
	}
	awaitAnswer(t, cached, "held.web.prod", "not_found")
}

func TestLookupDoesNotTakeAFailureForAbsence(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	c.Close()
	if _, err := naming.Lookup(context.Background(), c, "web.prod"); !errors.Is(err, api.ErrClosed) {
		t.Errorf("got %v", err)
	}
}
