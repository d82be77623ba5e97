package access

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// entryPoints has one function for each way into a cell. It starts what that
// needs, and returns a row for each operation. To add one, write
// entry_NAME_test.go and list it here.
var entryPoints = map[string]func(*table) []row{
	"protocol":  protocolRows,
	"proxy":     proxyRows,
	"chubbyctl": ctlRows,
	"rest":      restRows,
	"names":     namesRows,
	"repair":    repairRows,
}

// audience is who may do an operation.
type audience int

const (
	// theTeam is alice, by token or certificate; bob has been granted nothing.
	theTeam audience = iota
	admins
	// anyoneKnown is every principal but anonymous.
	anyoneKnown
	anyone
)

// row is one operation at one entry point.
type row struct {
	// name is SERVICE.METHOD for an RPC.
	name string
	may  audience
	// do does the operation as a caller, on a fresh scene. It returns an error
	// that matches api.ErrPermission for the entry point's way of denying.
	do func(x *scene, as caller) error
}

// table is the cell that all rows share.
type table struct {
	*site
	alice, bob caller
}

// scene is a new directory, with a file, that only the ACL "team" may use.
type scene struct {
	*table
	t         *testing.T
	ctx       context.Context
	dir, file string
	// ready is the state that a denied operation must leave as it is.
	ready string
}

const secret = "the team's secret"

var teamOnly = client.ACL{Read: "team", Write: "team", Change: "team"}

func (tb *table) newScene(t *testing.T) *scene {
	x := &scene{table: tb, t: t, ctx: patient(t), dir: api.Root + "/" + unique()}
	x.file = x.dir + "/file"
	x.create(x.dir, client.OpenOptions{Directory: true, ACL: teamOnly})
	must(x.admin.WriteFile(x.ctx, x.file, []byte(secret)))
	x.settle()
	return x
}

func (x *scene) create(path string, options client.OpenOptions) {
	options.Create = client.MustCreate
	must(x.admin.Open(x.ctx, path, options)).Close(x.ctx)
}

// settle says that a row has finished setting its scene.
func (x *scene) settle() { x.ready = x.state() }

func (x *scene) state() string {
	var state strings.Builder
	for entry := range must(x.admin.ReadDir(x.ctx, x.dir)).All() {
		fmt.Fprintln(&state, entry)
	}
	return fmt.Sprint(must(x.admin.Stat(x.ctx, x.dir)), state.String(), must(x.admin.Admin().Users(x.ctx)), len(must(x.admin.Admin().Quotas(x.ctx))))
}

// sequencer has admin take the file's lock.
func (x *scene) sequencer() string {
	defer x.settle()
	return string(must(must(x.admin.Open(x.ctx, x.file, client.OpenOptions{Write: true})).Acquire(x.ctx, client.LockOptions{})))
}

func TestEveryOperationAtEveryEntryPoint(t *testing.T) {
	t.Parallel()
	tb := &table{site: newSite(t, 1)}
	tb.alice, tb.bob = tb.addUser("alice"), tb.addUser("bob")
	tb.mustCtl("certs", "user", tb.certs, "alice")
	tb.mustCtl("certs", "user", tb.certs, "bob")
	tb.mustCtl("put", api.ACLDir+"/team", "admin\nalice\n")

	rows := map[string]bool{}
	for entry, start := range entryPoints {
		for _, r := range start(tb) {
			rows[r.name] = true
			t.Run(entry+"/"+r.name, func(t *testing.T) { tb.run(t, r) })
		}
	}
	protoregistry.GlobalFiles.RangeFilesByPackage("chubby.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := range service.Methods().Len() {
				if name := fmt.Sprint(service.Name(), ".", service.Methods().Get(j).Name()); !rows[name] {
					t.Errorf("the RPC %s has no row", name)
				}
			}
		}
		return true
	})
}

func (tb *table) run(t *testing.T, r row) {
	allowed := map[caller]bool{
		tb.alice:               r.may != admins,
		{certificate: "alice"}: r.may != admins,
		tb.bob:                 r.may >= anyoneKnown,
		{}:                     r.may == anyone,
	}
	if r.may == admins {
		allowed[admin] = true
	}
	for as, want := range allowed {
		x := tb.newScene(t)
		switch err := r.do(x, as); {
		case want && err != nil:
			t.Errorf("%v is refused: %v", as, err)
		case want:
		case !errors.Is(err, api.ErrPermission):
			t.Errorf("%v gets %v, and not a denial", as, err)
		case strings.Contains(err.Error(), secret):
			t.Errorf("the denial of %v has the contents: %v", as, err)
		case x.state() != x.ready:
			t.Errorf("the denied call of %v changed\n%s\nto\n%s", as, x.ready, x.state())
		}
	}
}
