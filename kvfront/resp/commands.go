package resp

// traits say where a command may be used, and what it needs.
type traits uint8

const (
	// reads and writes are for commands that use the connection's transaction.
	reads traits = 1 << iota
	writes
	// blind is a write that needs no read.
	blind
	// scripted commands run Lua.
	scripted
	// noScript commands may not be called by a script, and noMulti ones not
	// be queued either, since they cannot be part of one commit.
	noScript
	noMulti
	// immediate commands are not queued by MULTI.
	immediate
	// whileSubscribed commands are all that a RESP2 connection with subscriptions may use.
	whileSubscribed

	alone = noScript | noMulti
)

// keySpec is where a command's keys are. A negative last counts from the end.
type keySpec struct{ first, last, step int }

var (
	noKeys   = keySpec{}
	oneKey   = keySpec{1, 1, 1}
	allKeys  = keySpec{1, -1, 1}
	pairKeys = keySpec{1, -1, 2}
)

type command struct {
	name string
	// arity counts the name too. If negative it is the least.
	arity  int
	keys   keySpec
	traits traits
	// run may be called again, if its traits give it a transaction and that has to be repeated.
	run handler
}

func (cmd *command) is(either traits) bool { return cmd.traits&either != 0 }

func (cmd *command) accepts(args []string) bool {
	return len(args) == cmd.arity || cmd.arity < 0 && len(args) >= -cmd.arity
}

func commandTable() map[string]*command {
	table := map[string]*command{}
	for _, cmd := range []command{
		{"get", 2, oneKey, reads, get},
		{"set", -3, oneKey, writes, set},
		{"setnx", 3, oneKey, writes, mSetNX},
		{"setex", 4, oneKey, writes | blind, setExpiring(seconds)},
		{"psetex", 4, oneKey, writes | blind, setExpiring(milliseconds)},
		{"getset", 3, oneKey, writes, getSet},
		{"getdel", 2, oneKey, writes, getDel},
		{"getex", -2, oneKey, writes, getEx},
		{"getrange", 4, oneKey, reads, getRange},
		{"substr", 4, oneKey, reads, getRange},
		{"setrange", 4, oneKey, writes, setRange},
		{"mget", -2, allKeys, reads, mGet},
		{"mset", -3, pairKeys, writes | blind, mSet},
		{"msetnx", -3, pairKeys, writes, mSetNX},
		{"append", 3, oneKey, writes, appendTo},
		{"strlen", 2, oneKey, reads, strLen},
		{"incr", 2, oneKey, writes, count(+1)},
		{"decr", 2, oneKey, writes, count(-1)},
		{"incrby", 3, oneKey, writes, count(+1)},
		{"decrby", 3, oneKey, writes, count(-1)},
		{"incrbyfloat", 3, oneKey, writes, incrByFloat},

		{"del", -2, allKeys, writes, del},
		{"unlink", -2, allKeys, writes, del},
		{"exists", -2, allKeys, reads, exists},
		{"touch", -2, allKeys, reads, exists},
		{"type", 2, oneKey, reads, typeOf},
		{"expire", -3, oneKey, writes, expire(seconds)},
		{"pexpire", -3, oneKey, writes, expire(milliseconds)},
		{"expireat", -3, oneKey, writes, expire(unixSeconds)},
		{"pexpireat", -3, oneKey, writes, expire(unixMilliseconds)},
		{"ttl", 2, oneKey, reads, timeToLive(seconds)},
		{"pttl", 2, oneKey, reads, timeToLive(milliseconds)},
		{"expiretime", 2, oneKey, reads, timeToLive(unixSeconds)},
		{"pexpiretime", 2, oneKey, reads, timeToLive(unixMilliseconds)},
		{"persist", 2, oneKey, writes, persist},
		{"scan", -2, noKeys, alone, scan},
		{"keys", 2, noKeys, alone, keys},
		{"dbsize", 1, noKeys, alone, dbSize},
		{"flushdb", -1, noKeys, alone, flushDB},
		{"flushall", -1, noKeys, alone, flushAll},

		{"hset", -4, oneKey, writes, onHash(hSet)},
		{"hmset", -4, oneKey, writes, onHash(hMSet)},
		{"hsetnx", 4, oneKey, writes, onHash(hSetNX)},
		{"hdel", -3, oneKey, writes, onHash(hDel)},
		{"hincrby", 4, oneKey, writes, onHash(hIncrBy)},
		{"hincrbyfloat", 4, oneKey, writes, onHash(hIncrByFloat)},
		{"hget", 3, oneKey, reads, onHash(hGet)},
		{"hmget", -3, oneKey, reads, onHash(hMGet)},
		{"hexists", 3, oneKey, reads, onHash(hExists)},
		{"hstrlen", 3, oneKey, reads, onHash(hStrLen)},
		{"hlen", 2, oneKey, reads, onHash(hLen)},
		{"hkeys", 2, oneKey, reads, onHash(hKeys)},
		{"hvals", 2, oneKey, reads, onHash(hVals)},
		{"hgetall", 2, oneKey, reads, onHash(hGetAll)},
		{"hscan", -3, oneKey, reads, onHash(hScan)},

		{"multi", 1, noKeys, noScript | immediate, beginMulti},
		{"exec", 1, noKeys, noScript | immediate, exec},
		{"discard", 1, noKeys, noScript | immediate, discard},
		{"watch", -2, allKeys, noScript | immediate, watch},
		{"unwatch", 1, noKeys, noScript, unwatch},
		{"eval", -3, noKeys, writes | scripted | noScript, eval(bySource, mayWrite)},
		{"evalsha", -3, noKeys, writes | scripted | noScript, eval(byName, mayWrite)},
		{"eval_ro", -3, noKeys, reads | scripted | noScript, eval(bySource, !mayWrite)},
		{"evalsha_ro", -3, noKeys, reads | scripted | noScript, eval(byName, !mayWrite)},
		{"script", -2, noKeys, noScript, scriptCommand},

		{"publish", 3, noKeys, 0, publish},
		{"subscribe", -2, noKeys, alone | whileSubscribed, subscribe(channels)},
		{"psubscribe", -2, noKeys, alone | whileSubscribed, subscribe(patterns)},
		{"unsubscribe", -1, noKeys, alone | whileSubscribed, unsubscribe(channels)},
		{"punsubscribe", -1, noKeys, alone | whileSubscribed, unsubscribe(patterns)},

		{"chubby.lock", -2, oneKey, alone, lock},
		{"chubby.unlock", 2, noKeys, alone, unlock},
		{"chubby.check", 2, noKeys, alone, check},
		{"chubby.stat", 2, oneKey, reads, stat},

		{"hello", -1, noKeys, alone, hello},
		{"auth", -2, noKeys, alone, auth},
		{"select", 2, noKeys, alone, selectDB},
		{"client", -2, noKeys, alone, clientCommand},
		{"ping", -1, noKeys, whileSubscribed, ping},
		{"echo", 2, noKeys, 0, echo},
		{"quit", -1, noKeys, noScript | immediate | whileSubscribed, quit},
		{"reset", 1, noKeys, noScript | immediate | whileSubscribed, reset},
		{"info", -1, noKeys, noScript, info},
		{"command", -1, noKeys, noScript, commandCommand},
		{"config", -2, noKeys, noScript, config},
		{"time", 1, noKeys, 0, clock},
		{"wait", 3, noKeys, noScript, wait},
	} {
		table[cmd.name] = &cmd
	}
	return table
}
