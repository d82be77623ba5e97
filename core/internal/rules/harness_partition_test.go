package rules_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/partition"
)

// partitioned is a cell of several masters. Commits, confirmations and messages each happen when the seed says.
type partitioned struct {
	t      *testing.T
	random *rand.Rand
	parts  []*testCell
	now    time.Duration
	// messages are on their way, in no order. unanswered has by partition what fails an errand if its master dies.
	messages   []func()
	unanswered []map[*rules.Errand]func()
	// storing has the batches that have been taken, and stored those of them that are on disk.
	storing map[*rules.Master][]*record.Record
	stored  map[*rules.Master]bool
	// open counts, by master, the calls that it has yet to answer.
	open map[*rules.Master]int
	// onStore checks what is durable.
	onStore func()
}

func newPartitioned(t *testing.T, seed uint64, count int) *partitioned {
	p := &partitioned{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), onStore: func() {},
		storing: map[*rules.Master][]*record.Record{}, stored: map[*rules.Master]bool{}, open: map[*rules.Master]int{},
	}
	for index := range count {
		c := &testCell{t: t, values: map[string][]byte{}, config: rules.Config{
			Cell: "test", Place: partition.Place{Index: index, Count: count}, QuotaBytes: 16 << 20, Random: rand.NewChaCha8([32]byte{byte(index)}),
		}}
		c.elect()
		p.parts, p.unanswered = append(p.parts, c), append(p.unanswered, map[*rules.Errand]func(){})
	}
	return p
}

func (p *partitioned) holder(path string) *testCell { return p.parts[p.parts[0].config.Place.Of(path)] }

// call has done called with the answer, unless the master dies first.
func (p *partitioned) call(path string, request proto.Message, done func(proto.Message, error)) {
	c := p.holder(path)
	m := c.m
	p.open[m]++
	m.Serve(c.clock(), rules.Caller{}, request, func(response proto.Message, err error) {
		p.open[m]--
		done(response, err)
	})
}

func (p *partitioned) commit(op *chubbyv1.Operation, done func(error)) {
	p.call(op.GetPath(), &chubbyv1.CommitRequest{Operations: []*chubbyv1.Operation{op}}, func(_ proto.Message, err error) { done(err) })
}

// must makes a call that has to succeed, with nothing else going on.
func (p *partitioned) must(path string, request proto.Message) (response proto.Message) {
	p.t.Helper()
	failure := errors.New("no answer")
	p.call(path, request, func(r proto.Message, err error) { response, failure = r, err })
	if p.drain(); failure != nil {
		p.t.Fatalf("%v: %v", request, failure)
	}
	return response
}

func (p *partitioned) send(from *testCell, e *rules.Errand) {
	sender := from.m
	report := func(r *record.Report, err error) {
		p.messages = append(p.messages, func() {
			if from.m == sender {
				sender.Report(from.clock(), e, r, err)
			}
		})
	}
	p.messages = append(p.messages, func() {
		to, waiting := p.parts[e.To], p.unanswered[e.To]
		waiting[e] = func() { report(nil, errors.New("the master has died")) }
		to.m.Run(to.clock(), e.Errand, func(response proto.Message, err error) {
			delete(waiting, e)
			r, _ := response.(*record.Report)
			report(r, err)
		})
	})
}

// crash loses the master's memory. A commit that was under way may have been made.
func (p *partitioned) crash(index int) {
	c := p.parts[index]
	delete(p.open, c.m)
	for _, e := range slices.SortedFunc(maps.Keys(p.unanswered[index]), func(a, b *rules.Errand) int { return strings.Compare(a.GetSubject(), b.GetSubject()) }) {
		p.unanswered[index][e]()
	}
	clear(p.unanswered[index])
	c.config.Epoch++
	c.m, c.started = c.restore(), c.now
}

// step does one thing that is due, and reports whether there was any.
func (p *partitioned) step() bool {
	var due []func()
	for _, c := range p.parts {
		m := c.m
		m.Tick(c.clock())
		for _, e := range m.TakeErrands() {
			p.send(c, e)
		}
		switch {
		case p.stored[m]:
			due = append(due, func() { p.stored[m], p.storing[m] = false, nil; m.Committed(c.clock()) })
		case p.storing[m] != nil:
			due = append(due, func() { p.stored[m] = true; c.store(p.storing[m]); p.onStore() })
		case m.WantsCommit():
			due = append(due, func() { p.storing[m] = m.TakeBatch() })
		}
		if m.WantsConfirm() {
			due = append(due, func() { m.TakeConfirm(); m.Confirmed(c.clock()) })
		}
	}
	for i, deliver := range p.messages {
		due = append(due, func() { p.messages = slices.Delete(p.messages, i, i+1); deliver() })
	}
	if len(due) > 0 {
		due[p.random.IntN(len(due))]()
	}
	return len(due) > 0
}

func (p *partitioned) pass(d time.Duration) {
	p.now += d
	for _, c := range p.parts {
		c.now = p.now
	}
}

// drain goes on until nothing is due, and requires that every call has been answered by then.
func (p *partitioned) drain() {
	p.t.Helper()
	for range 10 {
		for p.step() {
			continue
		}
		p.pass(60 * time.Millisecond)
	}
	for _, n := range p.open {
		if n != 0 {
			p.t.Fatalf("%d calls are never answered", n)
		}
	}
}

// spread gives every partition the policy.
func (p *partitioned) spread() {
	source := p.holder(api.ACLDir + "/" + api.Admins)
	policy := source.m.Policy()
	for other := range source.config.Place.Others {
		to := p.parts[other]
		to.m.Adopt(to.clock(), policy, func(proto.Message, error) {
			p.messages = append(p.messages, func() { source.m.Spread(source.clock(), other, policy.GetStamp()) })
		})
	}
}

// durable returns the stored nodes of all partitions.
func (p *partitioned) durable() map[string]*chubbyv1.Change {
	nodes := map[string]*chubbyv1.Change{}
	for _, c := range p.parts {
		for key, value := range c.values {
			if name, ok := strings.CutPrefix(key, "n"); ok {
				nodes[name] = &chubbyv1.Change{}
				if err := proto.Unmarshal(value, nodes[name]); err != nil {
					p.t.Fatal(err)
				}
			}
		}
	}
	return nodes
}
