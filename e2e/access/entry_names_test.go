package access

import (
	"errors"
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
	pb "github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// namesRows show any caller what the converter's own principal may read, and nobody the rest.
func namesRows(tb *table) []row {
	for _, name := range []string{"open.public", "closed.public"} {
		tb.mustCtl("register", name, "--addr", "192.0.2.1:80", "--permanent")
	}
	tb.mustCtl("acl", "set", api.NamesDir+"/public/closed", "--read", "team")
	names, bridge := tb.converter("names"), tb.converter("dns")
	count := func(name string, records func(x *scene, c pb.NamesClient) (int, error)) row {
		return row{name, anyone, func(x *scene, as caller) error {
			n, err := records(x, pb.NewNamesClient(x.dial(names.Addr("names-port"), as)))
			if err == nil && n != 1 {
				err = fmt.Errorf("%d instances are published, and one may be", n)
			}
			return err
		}}
	}
	ask := &pb.NamesLookupRequest{Names: []string{"public"}}
	return []row{
		count("Names.Lookup", func(x *scene, c pb.NamesClient) (int, error) {
			response, err := c.Lookup(x.ctx, ask)
			return len(append(response.GetResults(), nil)[0].GetRecords()), err
		}),
		count("Names.Watch", func(x *scene, c pb.NamesClient) (int, error) {
			response, err := must(c.Watch(x.ctx, &pb.NamesWatchRequest{Name: "public"})).Recv()
			return len(response.GetRecords()), err
		}),
		count("Names.Cache", func(x *scene, _ pb.NamesClient) (int, error) {
			c := must(naming.NewClient(naming.Config{Addresses: []string{names.Addr("names-port")}, TLS: x.tls(caller{})}))
			defer c.Close()
			result, err := c.Lookup(x.ctx, "public")
			return len(result.Records), err
		}),
		{"DNS", anyone, func(*scene, caller) error {
			return errors.Join(resolves(bridge, "open.public", dns.RcodeSuccess), resolves(bridge, "closed.public", dns.RcodeNameError))
		}},
	}
}

func resolves(bridge *rig.Server, name string, rcode int) error {
	reply, err := dns.Exchange(new(dns.Msg).SetQuestion(name+".chubby.internal.", dns.TypeA), bridge.Addr("dns-port"))
	if err == nil && (reply.Rcode != rcode || (len(reply.Answer) > 0) != (rcode == dns.RcodeSuccess)) {
		err = fmt.Errorf("%s: want %s, got\n%v", name, dns.RcodeToString[rcode], reply)
	}
	return err
}

func TestPublishedNamesFollowTheirConvertersRights(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	s.mustCtl("register", "web.prod", "--addr", "192.0.2.1:80", "--permanent")
	bridge, names := s.converter("dns"), s.converter("names")
	lookup := must(naming.NewClient(naming.Config{Addresses: []string{names.Addr("names-port")}, TLS: s.tls(caller{})}))
	defer lookup.Close()
	for _, step := range []struct {
		command   []string
		published bool
	}{
		{[]string{"acl", "set", api.NamesDir + "/prod/web", "--read", api.Admins}, false},
		{[]string{"put", api.ACLDir + "/admins", "admin\nconverter"}, true},
		{[]string{"put", api.ACLDir + "/proxies", "admin"}, false}, // It may not follow names/ at all.
		{[]string{"put", api.ACLDir + "/proxies", "admin\nconverter"}, true},
	} {
		s.mustCtl(step.command...)
		testenv.Eventually(t, func() error {
			if result, err := lookup.Lookup(patient(t), "web.prod"); (len(result.Records) > 0) != step.published {
				return fmt.Errorf("after %q, lookup gives %v, %w", step.command, result, err)
			}
			return resolves(bridge, "web.prod", map[bool]int{true: dns.RcodeSuccess, false: dns.RcodeNameError}[step.published])
		})
	}
}
