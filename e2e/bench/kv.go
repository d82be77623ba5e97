package main

import (
	"context"
	"encoding/csv"
	"errors"
	"flag"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const (
	smallDatabase = 1000
	valueSize     = 64
	// journalRecords writes push what was loaded out of the cell's journal.
	journalRecords = 35_000
)

// kvServer is something that redis-benchmark can drive.
type kvServer struct {
	name, port string
	// processes are those whose processor time counts.
	processes []*process
	keys      int
}

func (s *kvServer) String() string { return s.name }

func defineKV(flags *flag.FlagSet) work {
	rounds := flags.Int("rounds", 5, "how many times each server is measured, in turn")
	gets := flags.Int("gets", 60_000, "the GETs in one round; ten times as many are pipelined")
	withSets := flags.Bool("set", false, "also compare SETs in a large database with those in a small one")
	sets := flags.Int("sets", 50_000, "the SETs in one round")
	keys := flags.Int("keys", 1_000_000, "the keys of the large database")
	return func(ctx context.Context, l *lab) error {
		if err := need("redis-server", "taskset", "redis-server", "redis-benchmark"); err != nil {
			return err
		}
		peer, err := l.startRedis(ctx)
		if err != nil {
			return err
		}
		small, err := l.startRESP(ctx, smallDatabase)
		if err != nil {
			return err
		}
		if _, err := l.drive(ctx, small, "get", 20*smallDatabase, 1); err != nil { // Fills the cache.
			return err
		}
		compare := func(title, command string, count, depth int, bound report.Bound, servers ...*kvServer) error {
			all, err := alternate(*rounds, servers, func(s *kvServer) (sample, error) { return l.drive(ctx, s, command, count, depth) })
			if err == nil {
				l.record(report.Row{Work: title, Unit: "a second", Ours: all[0]}.Versus(all[1], bound, 1))
			}
			return err
		}
		if err := compare("RESP GET", "get", *gets, 1, report.AtLeast, small, peer); err != nil {
			return err
		}
		if err := compare("RESP GET, 16 pipelined", "get", 10**gets, 16, report.AtLeast, small, peer); err != nil || !*withSets {
			return err
		}
		large, err := l.startRESP(ctx, *keys)
		if err != nil {
			return err
		}
		// The cell writes a key to its database only once it has left the journal, which busy keys
		// never do. So the size of the database and the spread of the writes are measured apart.
		busy := &kvServer{name: large.name, port: large.port, processes: large.processes, keys: smallDatabase}
		if _, err := l.drive(ctx, busy, "set", journalRecords, 1); err != nil {
			return err
		}
		if err := compare("RESP SET, "+small.name+" among "+large.name, "set", *sets, 1, "", busy, small); err != nil {
			return err
		}
		return compare("RESP SET, all of "+large.name, "set", *sets, 1, "", large, small)
	}
}

func (l *lab) startRedis(ctx context.Context) (*kvServer, error) {
	s := &kvServer{name: "Redis", port: l.port(), keys: smallDatabase}
	p, err := l.start("redis", l.pinned("redis-server", "--bind", host, "--port", s.port, "--save", "")...)
	if err != nil {
		return nil, err
	}
	s.processes = []*process{p}
	return s, s.load(ctx)
}

// startRESP starts a cell of one replica, and its converter.
func (l *lab) startRESP(ctx context.Context, keys int) (*kvServer, error) {
	c, err := l.startCell(ctx, l.pinned(), 1)
	if err != nil {
		return nil, err
	}
	converter, port, err := l.startFront(ctx, l.pinned(), c, "resp")
	if err != nil {
		return nil, err
	}
	s := &kvServer{name: report.Count(keys) + " keys", port: port, processes: []*process{converter, c.processes[0]}, keys: keys}
	return s, s.load(ctx)
}

// load writes the keys that redis-benchmark draws from.
func (s *kvServer) load(ctx context.Context) error {
	notef("loading %s", s.name)
	c := redis.NewClient(&redis.Options{Addr: host + ":" + s.port, ReadTimeout: patience})
	defer c.Close()
	if err := s.processes[0].await(ctx, func() error { return c.Ping(ctx).Err() }); err != nil {
		return err
	}
	value := strings.Repeat("x", valueSize)
	for first := 0; first < s.keys; first += api.MaxCommitItems {
		var pairs []string
		for i := first; i < min(first+api.MaxCommitItems, s.keys); i++ {
			pairs = append(pairs, fmt.Sprintf("key:%012d", i), value)
		}
		if err := c.MSet(ctx, pairs).Err(); err != nil {
			return err
		}
	}
	// redis-benchmark would take a miss for an answer.
	last := fmt.Sprintf("key:%012d", s.keys-1)
	if got, err := c.Get(ctx, last).Result(); got != value {
		return errors.Join(fmt.Errorf("%s is %q", last, got), err)
	}
	return nil
}

// drive returns the commands a second. redis-benchmark fails at the first error reply.
func (l *lab) drive(ctx context.Context, s *kvServer, command string, count, depth int) (sample, error) {
	for _, p := range s.processes {
		l.profile(ctx, p, fmt.Sprintf("%s%d-%d", command, depth, s.keys), time.Second)
	}
	before := cpu(s.processes...)
	said, err := output(ctx, "taskset", "-c", l.loadCPU, "redis-benchmark", "--csv", "-h", host, "-p", s.port, "-c", "50", "-t", command,
		"-n", strconv.Itoa(count), "-P", strconv.Itoa(depth), "-r", strconv.Itoa(s.keys), "-d", strconv.Itoa(valueSize))
	used := cpu(s.processes...) - before
	if err != nil {
		return sample{}, err
	}
	const rateColumn, tailColumn = 1, 6
	rows, err := csv.NewReader(strings.NewReader(said)).ReadAll()
	if err != nil || len(rows) != 2 || len(rows[0]) <= tailColumn || rows[0][tailColumn] != "p99_latency_ms" {
		return sample{}, fmt.Errorf("redis-benchmark said %q", said)
	}
	rate, rateErr := strconv.ParseFloat(rows[1][rateColumn], 64)
	tail, tailErr := strconv.ParseFloat(rows[1][tailColumn], 64)
	return sample{rate, tail, float64(used.Microseconds()) / float64(count)}, errors.Join(rateErr, tailErr)
}
