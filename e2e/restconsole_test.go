package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
)

var screenshots = flag.String("console.screenshots", "", "save the console test's screenshots in this `folder`; docs/console.png is one")

func (b *browser) photograph(name string) {
	if *screenshots == "" {
		return
	}
	picture := b.call("Page.captureScreenshot", params{"captureBeyondViewport": true}).Data
	if err := os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o600); err != nil {
		b.t.Fatal(err)
	}
}

func TestConsole(t *testing.T) {
	t.Parallel()
	b := startBrowser(t)
	cell := rig.Replicas(t, 3, rig.Options{Flags: func(*rig.Server) []string { return []string{"--cell-name", "east"} }})
	site := "http://" + cell.Converter("rest").Addr("rest-port") + "/"
	admin, ctx := cell.Client(client.Config{CacheBytes: client.NoCache}), t.Context()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	put := func(path, contents string) {
		t.Helper()
		_, err := admin.Commit(ctx, client.Transaction{Do: []client.Operation{{Path: api.Root + path, Contents: []byte(contents)}}, Parents: true})
		check(err)
	}
	tokens := map[string]string{}
	for _, user := range []string{"alice", "bob"} {
		var err error
		tokens[user], err = admin.Admin().AddUser(ctx, user)
		check(err)
	}
	put("/app/config.json", `{"mode": "fast"}`)
	put("/app/limits/rate", "250")
	put("/app/release", "2.4.1")
	put("/app/shards", "0-511 a\n512-1023 b\n")
	put("/names/prod/web/0", `{"host": "192.0.2.10", "port": 8080, "meta": {"zone": "a"}}`)
	put("/names/prod/web/1", `{"host": "2001:db8::11", "port": 8080, "meta": {"zone": "b"}}`)
	elect := func(user, address string) *rig.Process {
		return cell.StartCtl("--token", tokens[user], "elect", "primary.db", "--addr", address, "--lease", "60s", "--", "sleep", "1000")
	}
	first := elect("alice", "192.0.2.21:5432")
	h, err := admin.Open(ctx, api.Root+"/app/migration", client.OpenOptions{Write: true, Create: client.MustCreate})
	check(err)
	_, err = h.Acquire(ctx, client.LockOptions{})
	check(err)

	b.call("Page.navigate", params{"url": site})
	b.shows("live", "live")
	b.shows("viewer", "admin")
	b.shows("cell", "replica", "replica", cell.Master().Name+" · master", "east", "3 of 3 up")
	b.shows("services", "primary.db.chubby.internal", "192.0.2.21:5432", "elected", "web.prod.chubby.internal", "2 instances", "[2001:db8::11]:8080", "zone=b")
	elect("bob", "192.0.2.22:5432")
	b.shows("locks", "/ls/local/app/migration", "admin", "/ls/local/names/db/primary", "alice", "bob")
	b.click("node", "app/")
	b.shows("node", "config.json", "16 B", "limits/", "migration", "exclusive lock")
	b.photograph("console")

	t.Log("changes arrive by themselves, and without the timer")
	b.run("Array.from({length: 10}, (_, id) => clearInterval(id))")
	b.click("node", "config.json")
	b.shows("node", "Content generation1", `{"mode": "fast"}`)
	put("/app/config.json", "\xff\x00")
	b.shows("node", "Content generation2", "0000  ff 00")
	first.Terminate()
	b.shows("services", "192.0.2.22:5432")

	t.Log("markup stays text")
	const name, contents = `<img src=x onerror="alert(1)"> #?%2F&amp;'é`, "</pre><script>alert(2)</script><b>bold</b>"
	put("/app/"+name+"/"+name, contents)
	put("/names/<i>/<u>", `{"host": "h", "meta": {"<s>": "<img src=x onerror=alert(3)>"}}`)
	cell.StartCtl("lock", api.Root+"/app/"+name, "--shared", "--", "sleep", "1000")
	b.call("Page.reload", nil)
	b.shows("services", "<u>.<i>.chubby.internal", "<s>=<img src=x onerror=alert(3)>")
	b.shows("locks", name, "shared")
	b.click("locks", api.Root+"/app/"+name)
	b.shows("node", "directory", name)
	b.click("node", name)
	b.shows("node", contents)
	b.shows("crumbs", "/ls/local/app/"+name+"/"+name)
	if found := b.run("document.querySelectorAll('main :is(img, script, b, i, u, s)').length"); found != "0" {
		t.Errorf("the cell's data has made %s elements", found)
	}

	t.Log("a replica dies")
	cell.Master().Kill()
	b.shows("cell", "unreachable", "2 of 3 up")
	b.photograph("markup")

	t.Log("the viewer's rights apply")
	put("/acl/only-alice", "alice\n")
	cell.Ctl("acl", "set", api.Root+"/app/"+name+"/"+name, "--read", "only-alice")
	useToken := func(token string) {
		b.run(fmt.Sprintf("(document.getElementById('token').value = %q, document.querySelector('button').click())", token))
	}
	useToken(tokens["bob"])
	b.shows("node", `"bob" may not read`)
	if viewer := b.run("document.getElementById('viewer').textContent"); strings.Contains(viewer, "admin") {
		t.Errorf("with bob's token, the page says %q", viewer)
	}
	b.shows("viewer", "bob")
	b.photograph("denied")
	useToken(tokens["alice"])
	b.shows("node", contents)
	useToken("wrong")
	b.shows("cell", "token is unknown")

	for _, request := range b.requests {
		if !strings.HasPrefix(request, "GET "+site) && request != "POST "+site+"v1/names:lookup" && request != "GET data:," {
			t.Errorf("the console sent %s", request)
		}
	}
	if len(b.faults) > 0 || len(b.requests) == 0 {
		t.Errorf("after %d requests, the faults are %q", len(b.requests), b.faults)
	}
}
