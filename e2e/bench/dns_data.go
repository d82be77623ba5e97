package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"unicode"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

const (
	serviceZone  = "chubby.internal."
	importedZone = "bench.example."
	// serviceSize is the instances in each service.
	serviceSize = 100
	loaders     = 16
)

func instanceName(i int) string {
	return fmt.Sprintf("%d.service%d.prod.%s", i%serviceSize, i/serviceSize, serviceZone)
}
func hostName(i int) string { return fmt.Sprintf("host%d.%s", i, importedZone) }
func address(i int) string  { return fmt.Sprintf("10.%d.%d.%d", i>>16, i>>8&255, i&255) }

func instancePath(i, perService int) string {
	return fmt.Sprintf("%s/prod/service%d/%d", api.NamesDir, i/perService, i%perService)
}

func loadNames(ctx context.Context, c *cell, names, perService int) error {
	library, err := c.client(client.NoCache)
	if err != nil {
		return err
	}
	defer library.Close()
	return each(ctx, (names+serviceSize-1)/serviceSize, loaders, func(ctx context.Context, batch int) error {
		t := client.Transaction{Parents: true}
		for i := batch * serviceSize; i < min((batch+1)*serviceSize, names); i++ {
			t.Do = append(t.Do, client.Operation{Path: instancePath(i, perService), Contents: []byte(address(i) + ":8080")})
		}
		_, err := library.Commit(ctx, t)
		return err
	})
}

// writeZones writes the imported zone, and for the peers the records that are asked of service names.
func writeZones(l *lab, names int) error {
	const apex = "$TTL 5\n%s SOA localhost. hostmaster.%[1]s 1 30 10 604800 5\n NS localhost.\n"
	services, imported := fmt.Appendf(nil, apex, serviceZone), fmt.Appendf(nil, apex, importedZone)
	for i := range names {
		services = fmt.Appendf(services, "%s A %s\n SRV 0 0 8080 %[1]s\n", instanceName(i), address(i))
		imported = fmt.Appendf(imported, "%s A %s\n", hostName(i), address(i))
	}
	return errors.Join(os.WriteFile(l.path(serviceZone+"zone"), services, 0o600), os.WriteFile(l.path(importedZone+"zone"), imported, 0o600))
}

// workload is a kind of query.
type workload struct {
	title  string
	rrtype uint16
	rcode  int
	// name is what is asked about name number i, and data is the answer's, if there is one.
	name, data func(i int) string
}

var workloads = []workload{
	{"A", dns.TypeA, dns.RcodeSuccess, instanceName, address},
	{"mixed case", dns.TypeA, dns.RcodeSuccess, func(i int) string { return mixCase(instanceName(i), i) }, address},
	{"SRV", dns.TypeSRV, dns.RcodeSuccess, instanceName, func(i int) string { return "0 0 8080 " + instanceName(i) }},
	{"unknown name", dns.TypeA, dns.RcodeNameError, func(i int) string { return "x" + instanceName(i) }, nil},
	{"imported zone", dns.TypeA, dns.RcodeSuccess, hostName, address},
}

func mixCase(name string, seed int) string {
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	return strings.Map(func(r rune) rune {
		if random.IntN(2) == 0 {
			return unicode.ToUpper(r)
		}
		return r
	}, name)
}

// writeQueries writes dnsperf's input: every name once, in random order.
func (w workload) writeQueries(path string, names int) error {
	var text []byte
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(names) {
		text = fmt.Appendf(text, "%s %v\n", w.name(i), dns.Type(w.rrtype))
	}
	return os.WriteFile(path, text, 0o600)
}

// verify checks a server's answer about name number i.
func (w workload) verify(port string, i int) error {
	reply, err := dns.Exchange(new(dns.Msg).SetQuestion(w.name(i), w.rrtype), host+":"+port)
	if err != nil {
		return err
	}
	right := len(reply.Answer) == 0 && len(reply.Ns) == 1
	if w.data != nil {
		right = len(reply.Answer) == 1 && strings.HasSuffix(reply.Answer[0].String(), "\t"+w.data(i))
	}
	if !right || !reply.Authoritative || reply.Rcode != w.rcode {
		return fmt.Errorf("a wrong answer:\n%v", reply)
	}
	return nil
}
