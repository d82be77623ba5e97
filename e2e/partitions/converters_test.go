package partitions

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// Each is given the address of one partition, and no word of the others.
func TestConvertersWorkUnchanged(t *testing.T) {
	t.Parallel()
	cell := start(t, 3)
	dns, rest, resp := cell.Partitions[0].Converter("dns"), cell.Partitions[2].Converter("rest"), cell.Partitions[1].Converter("resp")
	one := cell.Partitions[2]

	for i := range 6 {
		name, address := fmt.Sprintf("0.web%d.prod", i), fmt.Sprint("192.0.2.", i)
		one.Ctl("register", name, "--addr", address+":80", "--permanent")
		dns.AwaitDig([]string{address}, name+".chubby.internal")
	}
	primary := one.StartCtl("elect", "primary.db", "--addr", "192.0.2.100:5432", "--", "sleep", "600")
	dns.AwaitDig([]string{"192.0.2.100"}, "primary.db.chubby.internal")
	contains(t, one.Ctl("lookup", "primary.db", "web3.prod"), "192.0.2.100", "192.0.2.3")
	testenv.Eventually(t, func() error {
		if found := rest.Curl("/v1/names:lookup", "--data", `{"names": ["web3.prod"]}`, "--header", "Content-Type: application/json"); !strings.Contains(found.Stdout, "192.0.2.3") {
			return fmt.Errorf("a batched lookup gives %+v", found)
		}
		return nil
	})
	contains(t, rest.Curl("/v1/files/ls/local/names/db/primary").Stdout, "192.0.2.100")
	contains(t, one.Ctl("locks"), "/names/db/primary")
	contains(t, one.Ctl("sessions"), "chubbyctl")
	primary.Terminate()
	dns.AwaitDig(nil, "primary.db.chubby.internal")

	zone := filepath.Join(t.TempDir(), "zone")
	check(t, os.WriteFile(zone, []byte("$ORIGIN example.org.\n$TTL 60\n@ SOA ns admin 1 60 60 60 60\n@ NS ns\nns A 192.0.2.53\n"), 0o600))
	one.Ctl("dns", "import", zone)
	dns.AwaitDig([]string{"192.0.2.53"}, "ns.example.org")

	for database := range 3 {
		c := redis.NewClient(&redis.Options{Addr: resp.Addr("resp-port"), DB: database, ReadTimeout: testenv.Patience})
		check(t, c.MSet(t.Context(), "a", database, "b", "x").Err())
		if n := must(c.Incr(t.Context(), "a").Result()); n != int64(database+1) {
			t.Errorf("INCR in database %d gives %d", database, n)
		}
		check(t, c.Close())
	}

	one.Ctl("rm", "-r", api.NamesDir+"/prod")
	dns.AwaitDig(nil, "0.web3.prod.chubby.internal")
	var status struct {
		Nodes      int
		Partitions []struct{ Nodes int }
	}
	check(t, json.Unmarshal([]byte(one.Ctl("status", "--json")), &status))
	if p := status.Partitions; len(p) != 3 || p[0].Nodes+p[1].Nodes+p[2].Nodes != status.Nodes || status.Nodes != strings.Count(one.Ctl("tree", api.Root), "\n") {
		t.Errorf("the status is %+v, and the tree:\n%s", status, one.Ctl("tree", api.Root))
	}
}

func TestAMirrorCopiesBetweenCellsOfDifferentLayouts(t *testing.T) {
	t.Parallel()
	source, target := start(t, 3), start(t, 2)
	const from, to = api.Root + "/master", api.Root + "/copy"
	source.Ctl("put", "-p", from+"/a/b/c", "first")
	target.Converter("mirror", "--from", source.Addresses()[1], "--from-path", from, "--to-path", to)
	same := func() error {
		original, copied := source.Ctl("tree", from), target.TryCtl("tree", to).Stdout
		if strings.Replace(original, from, to, 1) != strings.ReplaceAll(copied, "  (copy)", "") {
			return fmt.Errorf("the source has\n%s\nand the copy\n%s", original, copied)
		}
		return nil
	}
	testenv.Eventually(t, same)
	c := source.Client(client.Config{CacheBytes: client.NoCache})
	for i := range 20 {
		directory := fmt.Sprint(from, "/", i%5, "/", i)
		must(c.Commit(patient(t), client.Transaction{Parents: true, Do: []client.Operation{{Path: directory + "/f"}}}))
		if i%2 == 0 {
			check(t, errors.Join(c.Remove(patient(t), directory+"/f"), c.Remove(patient(t), directory)))
		}
	}
	source.Ctl("rm", "-r", from+"/a")
	testenv.Eventually(t, same)
	refused(t, errOf(target.Client(client.Config{}).WriteFile(patient(t), to+"/1/1/g", nil)), api.ErrPermission, "read-only copy")
}
