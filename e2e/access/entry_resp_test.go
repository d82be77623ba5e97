package access

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/redis/go-redis/v9"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func init() { entryPoints["resp"], entryPoints["memcache"] = respRows, memcacheRows }

// command sends commands to a RESP converter, and returns the last error. FILE and SEQUENCER stand for those of the scene.
func (x *scene) command(server *rig.Server, as caller, lines, sequencer string) (err error) {
	c := redis.NewClient(&redis.Options{
		Addr: server.Addr("resp-port"), TLSConfig: x.tls(as)(), Username: as.name, Password: as.token,
		Protocol: 2, PoolSize: 1, MaxRetries: -1, DialTimeout: testenv.Patience, ReadTimeout: testenv.Patience,
	})
	defer c.Close()
	for line := range strings.SplitSeq(lines, "; ") {
		var args []any
		for word := range strings.FieldsSeq(line) {
			args = append(args, strings.NewReplacer("FILE", x.file, "SEQUENCER", sequencer).Replace(word))
		}
		if err = c.Do(x.ctx, args...).Err(); errors.Is(err, redis.Nil) {
			err = nil
		}
	}
	// A caller who has shown nothing is asked to, and any other is refused.
	denial := "NOPERM "
	if as == (caller{}) {
		denial = "NOAUTH "
	}
	if err != nil && strings.HasPrefix(err.Error(), denial) {
		return fmt.Errorf("%w: %w", api.ErrPermission, err)
	}
	return err
}

func respRows(tb *table) (rows []row) {
	server, ctx := tb.converter("resp"), patient(tb.t)
	for _, dir := range []string{api.KVDir + "/0", api.KVDir + "/pubsub"} {
		must(tb.admin.Open(ctx, dir, client.OpenOptions{Create: client.MustCreate, Directory: true, ACL: teamOnly})).Close(ctx)
	}
	for _, lines := range []string{
		"GET FILE", "GET FILE.absent", "MGET FILE FILE.absent", "TTL FILE", "SET FILE new", "SET FILE new GET", "SETNX FILE new", "DEL FILE",
		"EXPIRE FILE 100", "HSET FILE.hash f v", "WATCH FILE", "MULTI; SET FILE new; EXEC", "EVAL redis.pcall('get',KEYS[1]) 1 FILE",
		"GET key", "SET key new", "SCAN 0", "KEYS *", "DBSIZE", "FLUSHDB", "PUBLISH channel message", "SUBSCRIBE channel", "PSUBSCRIBE *",
		"CHUBBY.LOCK FILE DELAY 0", "CHUBBY.STAT FILE", "CHUBBY.CHECK SEQUENCER",
	} {
		rows = append(rows, row{lines, theTeam, func(x *scene, as caller) error {
			var sequencer string
			if strings.Contains(lines, "SEQUENCER") {
				sequencer = x.sequencer()
			} else if strings.HasPrefix(lines, "GET") { // So that the answer is in the converter's cache.
				check(x.t, x.command(server, admin, lines, ""))
			}
			return x.command(server, as, lines, sequencer)
		}})
	}
	// Scripts take time before they touch a key, so strangers may not run any.
	for _, lines := range []string{"EVAL return(1) 0", "SCRIPT LOAD return(1)"} {
		rows = append(rows, row{lines, anyoneKnown, func(x *scene, as caller) error { return x.command(server, as, lines, "") }})
	}
	return rows
}

// memcacheRows has a converter for each user, since that is where its token goes.
func memcacheRows(tb *table) []row {
	servers := map[string]*rig.Server{api.Anonymous: tb.converter("memcache")}
	for _, user := range []caller{tb.alice, tb.bob} {
		servers[user.name] = tb.converter("memcache", "--memcache-token", user.token)
	}
	operation := func(name string, do func(m *memcache.Client, key string) error) row {
		return row{name, theTeam, func(x *scene, as caller) error {
			m := memcache.New(servers[as.String()].Addr("memcache-port"))
			defer m.Close()
			m.Timeout = testenv.Patience
			m.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
				return (&tls.Dialer{Config: x.tls(as)()}).DialContext(ctx, network, address)
			}
			err := do(m, x.file)
			if err != nil && strings.Contains(err.Error(), "CLIENT_ERROR permission denied") {
				return fmt.Errorf("%w: %w", api.ErrPermission, err)
			}
			return err
		}}
	}
	return []row{
		operation("get", func(m *memcache.Client, key string) error { return errOf(m.Get(key)) }),
		operation("set", func(m *memcache.Client, key string) error { return m.Set(&memcache.Item{Key: key}) }),
		operation("delete", (*memcache.Client).Delete),
	}
}
