package core_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/testenv"
)

func TestTheAuditLogHasEveryActionAndNoToken(t *testing.T) {
	var log buffer
	var data string
	x := newTeam(t, func(config *core.Config) {
		config.Logger, data = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug})), config.DataDir
	})
	x.limit(dir, &chubbyv1.Amounts{Nodes: 7})
	bob := must(x.cell.Client(t).For(x.ctx, client.Credentials{Token: x.tokens["bob"]}))
	x.fails(errOf(bob.ReadFile(x.ctx, file)), api.ErrPermission)
	x.ok(x.admin.Admin().RemoveUser(x.ctx, "alice"))
	x.fails(errOf(x.as("alice").Principal(x.ctx)), api.ErrUnauthenticated)
	x.ok(x.admin.Remove(x.ctx, api.ACLDir+"/team"))
	for _, line := range []string{
		`action=user_added principal=admin via="" subject=alice`,
		`action=acl_written principal=admin via="" subject=/ls/local/acl/team`,
		`action=acl_names_set principal=admin via="" subject=/ls/local/team detail="read=team write=team change=team"`,
		`action=quota_set principal=admin via="" subject=/ls/local/team detail="bytes=0 nodes=7`,
		`action=denied principal=bob via=admin subject=GetContentsAndStat`,
		`action=user_removed principal=admin via="" subject=alice`,
		`action=denied principal="" via="" subject=Identify`,
		`action=acl_deleted principal=admin via="" subject=/ls/local/acl/team`,
	} {
		testenv.Eventually(t, func() error {
			if !strings.Contains(log.String(), line) {
				return fmt.Errorf("no %s in\n%s", line, log.String())
			}
			return nil
		})
	}

	x.admin.Close()
	x.cell.Stop(0)
	everything := []byte(log.String())
	x.ok(fs.WalkDir(os.DirFS(data), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			everything = append(everything, bytes.TrimRight(must(fs.ReadFile(os.DirFS(data), path)), "\x00")...)
		}
		return err
	}))
	if !bytes.Contains(everything, []byte("secret")) {
		t.Fatal("the search does not see what is stored")
	}
	for name, token := range x.tokens {
		if bytes.Contains(everything, []byte(token)) {
			t.Errorf("the token of %s is logged or stored", name)
		}
	}
}
