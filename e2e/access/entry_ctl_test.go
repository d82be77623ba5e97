package access

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/chubby/chubby/api"
)

const exitDenied = 5

// ctlRows leaves out watch, which never ends and is Chubby.Follow, and certs, which needs no cell.
func ctlRows(tb *table) []row {
	tb.mustCtl("mkdir", api.NamesDir+"/team")
	tb.mustCtl("acl", "set", api.NamesDir+"/team", "--read", "team", "--write", "team")
	tb.mustCtl("register", "known.team", "--addr", "192.0.2.1:80", "--permanent")
	zone := filepath.Join(tb.t.TempDir(), "zone")
	check(tb.t, os.WriteFile(zone, []byte("@ 60 SOA ns host 1 2 3 4 5\n@ 60 NS ns\nns 60 A 192.0.2.1\n"), 0o600))
	tb.mustCtl("dns", "import", zone, "--origin", "known.example")

	var rows []row
	for _, r := range []struct {
		may  audience
		line string
	}{
		{anyone, "whoami"},
		{anyoneKnown, "status"},
		{admins, "top"},
		{admins, "sessions"},
		{theTeam, "locks DIR"},
		{theTeam, "put FILE new"},
		{theTeam, "put -p DIR/a/b new"},
		{theTeam, "cat FILE"},
		{theTeam, "stat FILE"},
		{theTeam, "ls DIR"},
		{theTeam, "tree DIR"},
		{theTeam, "mkdir DIR/new"},
		{theTeam, "rm FILE"},
		{theTeam, "lock FILE -- true"},
		{theTeam, "lock --shared --try FILE -- true"},
		{theTeam, "sequencer check SEQUENCER"},
		{theTeam, "elect NEW.team --addr 192.0.2.1:80 -- true"},
		{theTeam, "register NEW.team --addr 192.0.2.1:80 -- true"},
		{theTeam, "lookup known.team"},
		{theTeam, "acl set -r DIR --write admins"},
		{admins, "dns import ZONE --origin NEW.example"},
		{admins, "dns export known.example"},
		{admins, "dns ls"},
		{admins, "dns rm known.example"},
		{admins, "user add NEW"},
		{admins, "user rm USER"},
		{admins, "user ls"},
		{admins, "quota set DIR --nodes 5"},
		{admins, "quota ls"},
		{admins, "backup NEW.backup"},
		{theTeam, "export DIR NEW"},
		{theTeam, "import . DIR/new"},
	} {
		rows = append(rows, row{r.line, r.may, func(x *scene, as caller) error {
			args := strings.Fields(r.line)
			for i, arg := range args {
				switch arg {
				case "SEQUENCER":
					args[i] = x.sequencer()
				case "USER":
					args[i] = unique()
					must(x.admin.Admin().AddUser(x.ctx, args[i]))
					x.settle()
				default:
					args[i] = strings.NewReplacer("FILE", x.file, "DIR", x.dir, "ZONE", zone, "NEW", unique()).Replace(arg)
				}
			}
			switch result := x.ctl(as, args...); result.Code {
			case 0:
				return nil
			case exitDenied:
				return fmt.Errorf("%w: %+v", api.ErrPermission, result)
			default:
				return fmt.Errorf("%+v", result)
			}
		}})
	}
	return rows
}
