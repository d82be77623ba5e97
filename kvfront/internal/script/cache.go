package script

import (
	"sync"

	"github.com/chubby/chubby/internal/identity"
)

// A client whose script has been dropped is told NOSCRIPT, and sends it again.
const (
	maxCached      = 4096
	maxCachedBytes = 4 << 20
)

// Cache holds compiled scripts, each for the caller that loaded it. The zero Cache is ready to use.
type Cache struct {
	mu      sync.Mutex
	scripts map[cacheKey]*cached
	bytes   int
	clock   uint64
}

type cacheKey struct {
	caller identity.Credentials
	sha    string
}

type cached struct {
	*Script
	used uint64
}

// Get returns a script by its name in lower case, or nil.
func (c *Cache) Get(caller identity.Credentials, sha string) *Script {
	c.mu.Lock()
	defer c.mu.Unlock()
	found := c.scripts[cacheKey{caller, sha}]
	if found == nil {
		return nil
	}
	c.clock++
	found.used = c.clock
	return found.Script
}

// Load compiles a script, unless it is there, and keeps it in place of the least recently used.
func (c *Cache) Load(caller identity.Credentials, source string) (*Script, error) {
	if s := c.Get(caller, SHA(source)); s != nil {
		return s, nil
	}
	s, err := Compile(source)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.scripts == nil {
		c.scripts = map[cacheKey]*cached{}
	}
	c.drop(cacheKey{caller, s.SHA})
	for len(c.scripts) >= maxCached || c.bytes+s.size > maxCachedBytes {
		oldest, used := cacheKey{}, c.clock+1
		for key, other := range c.scripts {
			if other.used < used {
				oldest, used = key, other.used
			}
		}
		c.drop(oldest)
	}
	c.clock++
	c.scripts[cacheKey{caller, s.SHA}], c.bytes = &cached{s, c.clock}, c.bytes+s.size
	return s, nil
}

// Flush drops a caller's scripts.
func (c *Cache) Flush(caller identity.Credentials) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for key := range c.scripts {
		if key.caller == caller {
			c.drop(key)
		}
	}
}

func (c *Cache) drop(key cacheKey) {
	if found := c.scripts[key]; found != nil {
		c.bytes -= found.size
		delete(c.scripts, key)
	}
}
