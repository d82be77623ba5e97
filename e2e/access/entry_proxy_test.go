package access

import (
	"github.com/chubby/chubby/client"
)

// proxyRows are the protocol's rows at a proxy. Each read has just been made by an admin, so that the answer is in the cache.
func proxyRows(tb *table) []row {
	address := tb.converter("proxy").Addr("port")
	warmer := tb.cell.Client(client.Config{Addresses: []string{address}, TLS: tb.tls(admin), CacheBytes: client.NoCache})
	rows := protocolRowsAt(address)
	for i, r := range rows {
		rows[i].do = func(x *scene, as caller) error {
			must(warmer.ReadFile(x.ctx, x.file))
			must(warmer.ReadDir(x.ctx, x.dir))
			return r.do(x, as)
		}
	}
	return rows
}
