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
	// rates are commands a second, and costs microseconds of processor time a command.
	rates, costs spread
}

func defineKV(flags *flag.FlagSet) func(context.Context, *lab) error {
	rounds := flags.Int("rounds", 5, "how many times each server is measured, in turn")
	gets := flags.Int("gets", 200_000, "the GETs in one round; ten times as many are pipelined")
	sets := flags.Int("sets", 50_000, "the SETs in one round, or 0 for none")
	keys := flags.Int("keys", 1_000_000, "the keys of the large database")
	return func(ctx context.Context, l *lab) error {
		if min(*rounds, *gets, *sets+1, *keys) < 1 {
			return errors.New("every number but -sets must be at least 1")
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
		fmt.Println("| Command | Server | Commands a second | Processor µs a command | Rate against the first | Cost against the first |")
		fmt.Println("| --- | --- | --- | --- | --- | --- |")
		if err := l.compareKV(ctx, *rounds, "get", *gets, 1, peer, small); err != nil {
			return err
		}
		if err := l.compareKV(ctx, *rounds, "get", 10**gets, 16, peer, small); err != nil || *sets == 0 {
			return err
		}
		large, err := l.startRESP(ctx, *keys)
		if err != nil {
			return err
		}
		// The cell writes a key to its database only once it has left the journal, which busy keys
		// never do. So the size of the database and the spread of the writes are measured apart.
		busy := &kvServer{name: large.name + ", 1000 of them written", port: large.port, processes: large.processes, keys: smallDatabase}
		if _, err := l.drive(ctx, busy, "set", journalRecords, 1); err != nil {
			return err
		}
		if err := l.compareKV(ctx, *rounds, "set", *sets, 1, small, busy); err != nil {
			return err
		}
		return l.compareKV(ctx, *rounds, "set", *sets, 1, small, large)
	}
}

func (l *lab) startRedis(ctx context.Context) (*kvServer, error) {
	s := &kvServer{name: "Redis", port: l.port(), keys: smallDatabase}
	p, err := l.start("redis", "taskset", "-c", l.serverCPU, "redis-server", "--bind", host, "--port", s.port, "--save", "")
	if err != nil {
		return nil, err
	}
	s.processes = []*process{p}
	return s, s.load(ctx)
}

// startRESP starts a cell of one replica, and its converter.
func (l *lab) startRESP(ctx context.Context, keys int) (*kvServer, error) {
	s := &kvServer{name: fmt.Sprintf("Chubby, %d keys", keys), port: l.port(), keys: keys}
	name, port, peerPort := "kv"+s.port, l.port(), l.port()
	replica, err := l.start(name+"-replica", l.path("chubbyd"), "replica", "--name", "r1", "--data", l.path(name), "--members", "r1="+host+":"+peerPort,
		"--host", host, "--port", port, "--peer-port", peerPort, "--health-port", l.port())
	if err != nil {
		return nil, err
	}
	converter, err := l.start(name, "taskset", "-c", l.serverCPU, l.path("chubbyd"), "resp", "--cell", host+":"+port,
		"--host", host, "--resp-port", s.port, "--health-port", l.port())
	if err != nil {
		return nil, err
	}
	s.processes = []*process{converter, replica}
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
	return nil
}

func (s *kvServer) cpu() (total time.Duration) {
	for _, p := range s.processes {
		total += p.cpu()
	}
	return total
}

// drive returns the commands a second. redis-benchmark fails at the first error reply.
func (l *lab) drive(ctx context.Context, s *kvServer, command string, count, depth int) (float64, error) {
	report, err := output(ctx, "taskset", "-c", l.loadCPU, "redis-benchmark", "--csv", "-h", host, "-p", s.port, "-c", "50", "-t", command,
		"-n", strconv.Itoa(count), "-P", strconv.Itoa(depth), "-r", strconv.Itoa(s.keys), "-d", strconv.Itoa(valueSize))
	if err != nil {
		return 0, err
	}
	rows, err := csv.NewReader(strings.NewReader(report)).ReadAll()
	if err != nil || len(rows) != 2 || len(rows[1]) < 2 {
		return 0, fmt.Errorf("redis-benchmark said %q", report)
	}
	return strconv.ParseFloat(rows[1][1], 64)
}

// compareKV prints a row for each of two servers, which take turns.
func (l *lab) compareKV(ctx context.Context, rounds int, command string, count, depth int, first, second *kvServer) error {
	servers := []*kvServer{first, second}
	for round := range rounds {
		for _, s := range servers {
			before := s.cpu()
			rate, err := l.drive(ctx, s, command, count, depth)
			if err != nil {
				return err
			}
			s.rates = append(s.rates[:round], rate)
			s.costs = append(s.costs[:round], float64((s.cpu()-before).Microseconds())/float64(count))
		}
	}
	for _, s := range servers {
		fmt.Printf("| %s, %d at a time | %s | %s | %s | %.2f | %.2f |\n", strings.ToUpper(command), depth, s.name,
			s.rates.format("%.0f"), s.costs.format("%.2f"), s.rates.median()/first.rates.median(), s.costs.median()/first.costs.median())
	}
	return nil
}
