package restfront

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
)

func lookupOf(name string, times int) string {
	return `{"names": [` + strings.Repeat(fmt.Sprintf("%q,", name), times-1) + fmt.Sprintf("%q]}", name)
}

func TestLookup(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.put(files+"/names/prod/web/0?parents=true", "192.0.2.1:80\r\n").is(201)
	f.put(files+"/names/prod/web/bad", "not an address").is(201)
	h := f.session().open(`"path": "/ls/local/names/prod/web/1", "write": true, "creation": "CREATION_MAY"`)
	leader, _ := json.Marshal([]byte(`{"host": "192.0.2.2", "while_locked": true}`))
	f.post(h+":acquire", fmt.Sprintf(`{"contents": %s}`, leader)).is(200)
	check := func(want string) {
		t.Helper()
		var answer struct {
			Results []struct {
				Name    string
				Records []struct{ Name, Host string }
				Error   struct{ Kind string }
			}
		}
		_ = json.Unmarshal([]byte(f.post("/v1/names:lookup", `{"names": ["WEB.prod.", "a..b", "db.prod"]}`).body), &answer)
		if got := fmt.Sprint(answer.Results); got != "[{WEB.prod. ["+want+"] {}} {a..b [] {invalid}} {db.prod [] {not_found}}]" {
			t.Errorf("got %s, want the records %s", got, want)
		}
	}
	check("{0.web.prod 192.0.2.1} {1.web.prod 192.0.2.2}")
	f.post(h+":release", "").is(200)
	check("{0.web.prod 192.0.2.1}")

	f.post("/v1/names:lookup", lookupOf("x", 1001)).fails(413, api.ErrTooLarge, "1000")
	f.put(files+"/names/big", fmt.Sprintf(`{"host": "h", "meta": {"k": %q}}`, strings.Repeat("v", 30_000))).is(201)
	if body := f.post("/v1/names:lookup", lookupOf("big", 200)).has(`"over_limit"`, `"host":"h"`).body; len(body) > api.MaxMessageSize+100_000 {
		t.Errorf("the answer has %d bytes", len(body))
	}
}

func TestPollingCostsTheMasterNothing(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.put(files+"/names/db", "192.0.2.1").is(201)
	watcher := f.cell.Client(t)
	// A lease that lapses on a busy machine empties the cache, so one quiet run of several is enough.
	var reads []uint64
	for range 6 {
		for range 5 {
			f.get(files + "/names/db").is(200)
			f.get(files + "/absent").is(404)
			f.get("/v1/dirs/ls/local/names").is(200)
			f.post("/v1/names:lookup", lookupOf("db", 3)).has("192.0.2.1")
		}
		status, err := watcher.Status(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		if reads = append(reads, status.GetReads()); len(reads) > 1 && reads[len(reads)-2] == status.GetReads() {
			return
		}
	}
	t.Errorf("the master's count of reads keeps rising: %d", reads)
}
