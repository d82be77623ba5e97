package lease

import (
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// MaxProxyLease bounds the lease that a proxy asks for, which is longer than any that it grants.
const MaxProxyLease = 2 * time.Minute

// sessionsPerStep is how many sessions it takes to lengthen the default
// lease by its own length (§3), which keeps renewals near 4,000 a second.
const sessionsPerStep = 20_000

// Default returns the lease that a server with this many sessions gives to one that has asked for none.
func Default(sessions int) time.Duration {
	return min(api.MaxLease, api.DefaultLease*time.Duration(1+sessions/sessionsPerStep))
}

// Asked returns the length that a proxy's Renewal.lease_ms stands for.
func Asked(ms int64) time.Duration {
	return time.Duration(min(max(ms, api.MinLease.Milliseconds()), MaxProxyLease.Milliseconds())) * time.Millisecond
}

// ForProxies reports whether a renewal asks for what only a proxy may.
func ForProxies(r *chubbyv1.Renewal) bool {
	return r.GetLeaseMs() != 0 || len(r.GetWithheld()) > 0 || r.GetCarriage() != nil
}
