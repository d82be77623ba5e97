package keyspace

import (
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// maxLife, in milliseconds, leaves room for a master whose clock is behind.
const maxLife = int64((api.MaxTTL - 24*time.Hour) / time.Millisecond)

// Expiry is when a key goes. The zero Expiry is never.
type Expiry struct {
	// at is Unix time in milliseconds.
	at int64
	// life, unless zero, is counted from the commit and on the master's clock. at is then an estimate.
	life int64
	// stored says that the file has this expiry already.
	stored bool
}

// After returns an expiry so many milliseconds from now. Too distant a one is brought forward to about 100 years.
func After(milliseconds int64) Expiry {
	if milliseconds <= 0 {
		return At(0)
	}
	life := min(milliseconds, maxLife)
	return Expiry{at: time.Now().UnixMilli() + life, life: life}
}

// At is After for a Unix time in milliseconds.
func At(unixMilli int64) Expiry {
	return Expiry{at: min(max(unixMilli, 1), time.Now().UnixMilli()+maxLife)}
}

// Never reports whether the key has no expiry.
func (e Expiry) Never() bool { return e.at == 0 }

// UnixMilli returns when the key goes.
func (e Expiry) UnixMilli() int64 { return e.at }

// Left returns the whole milliseconds that the key has left.
func (e Expiry) Left() int64 {
	if e.life != 0 {
		return e.life
	}
	return max(0, time.Until(time.UnixMilli(e.at)).Milliseconds())
}

// past reports whether a caller has asked for a time that is over.
func (e Expiry) past() bool {
	return !e.Never() && e.life == 0 && !e.stored && e.at <= time.Now().UnixMilli()
}

func (e Expiry) applyTo(op *client.Operation) {
	switch {
	case e.stored:
		op.KeepExpiry = true
	case e.life != 0:
		op.TTL = time.Duration(e.life) * time.Millisecond
	case !e.Never():
		op.Expires = time.UnixMilli(e.at)
	}
}
