package deploy

import (
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func promtool(t *testing.T, stdin string, args ...string) {
	t.Helper()
	rig.Output(t, rig.Command{Path: testenv.Tool(t, "promtool"), Args: args, Dir: rig.Root(t), Stdin: stdin})
}

func alertRules(t *testing.T) string {
	return readFile(t, rig.Root(t), "configs/monitoring/alerts.yml")
}

func TestEachAlertFiresWhenItShouldAndIsExplained(t *testing.T) {
	t.Parallel()
	promtool(t, "", "check", "config", "configs/monitoring/prometheus.yml")
	promtool(t, "", "test", "rules", "e2e/deploy/testdata/alerts.yml")
	cases, manual := readFile(t, "testdata/alerts.yml"), readFile(t, rig.Root(t), "docs/operations.md")
	for _, alert := range regexp.MustCompile(`- alert: (\w+)`).FindAllStringSubmatch(alertRules(t), -1) {
		if !strings.Contains(cases, `alertname="`+alert[1]+`"`) || !strings.Contains(manual, "`"+alert[1]+"`") {
			t.Errorf("%s needs a case in testdata/alerts.yml, and a row in docs/operations.md", alert[1])
		}
	}
}

// dashboardQueries returns the dashboard's queries as Grafana would send them.
func dashboardQueries(t *testing.T) (queries []string) {
	type dashboard struct {
		Panels []struct {
			Title, Type string
			Targets     []struct{ Expr string }
		}
	}
	for _, panel := range decode[dashboard](t, readFile(t, rig.Root(t), "configs/monitoring/dashboard.json")).Panels {
		if len(panel.Targets) == 0 && panel.Type != "row" {
			t.Errorf("the panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, strings.NewReplacer("$cell", "prod", "$__rate_interval", "1m").Replace(target.Expr))
		}
	}
	return queries
}

func TestPrometheusAcceptsTheDashboardsQueries(t *testing.T) {
	t.Parallel()
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, query := range dashboardQueries(t) {
		quoted, _ := json.Marshal(query)
		rules += fmt.Sprintf("  - {record: 'panel:%d', expr: %s}\n", i, quoted)
	}
	promtool(t, "", "check", "rules", writeFile(t, "rules.yml", rules))
}

var metricName = regexp.MustCompile(`\b(chubby|etcd|process)_\w+`)

func TestEveryMetricThatIsWatchedIsServed(t *testing.T) {
	t.Parallel()
	certs := filepath.Join(t.TempDir(), "certs")
	rig.Output(t, rig.Command{Path: rig.Binary(t, "chubbyctl"), Args: []string{"certs", "new", certs, "--members", "r1=" + rig.Host}})
	cell := rig.Dev(t, "--certs", filepath.Join(certs, "converter"), "--backup-to", t.TempDir())
	dev, proxy := cell.Replicas[0], cell.Converter("proxy", "--certs", filepath.Join(certs, "converter"))
	rig.Output(t, rig.Command{Path: testenv.Tool(t, "curl"), Args: []string{
		"--disable", "--noproxy", "*", "--cacert", filepath.Join(certs, "admin", "ca.pem"), "https://" + dev.Addr("rest-port") + "/v1/dirs/ls/local",
	}})
	cell.Ctl("--certs", filepath.Join(certs, "admin"), "put", "/ls/local/file", "x")
	// It is refused, and serves its metrics all the same.
	mirror := rig.NewServer(t, "mirror", "--from", dev.Addr("port"), "--from-path", "/ls/local/a", "--cell", dev.Addr("port"), "--to-path", "/ls/local/b")
	mirror.Start()

	watched := map[string]bool{}
	for _, name := range metricName.FindAllString(alertRules(t)+strings.Join(dashboardQueries(t), " "), -1) {
		watched[name] = true
	}
	var page string
	testenv.Eventually(t, func() (err error) {
		if page, err = dev.Health("/metrics"); err != nil {
			return err
		}
		mirrors, err := mirror.Health("/metrics")
		if err != nil {
			return err
		}
		other, err := proxy.Health("/metrics")
		for _, name := range metricName.FindAllString(strings.Join(regexp.MustCompile(`(?m)^\w+`).FindAllString(page+other+mirrors, -1), " "), -1) {
			delete(watched, name)
		}
		if len(watched) > 0 {
			return fmt.Errorf("nothing serves %q (%w)", slices.Sorted(maps.Keys(watched)), err)
		}
		return nil
	})
	for _, want := range []string{
		`chubby_replica_calls_total{method="Commit",result="ok"} `, "chubby_replica_is_master 1\n", "chubby_cell_nodes 8\n", `chubby_build_info{role="dev"`,
	} {
		if !strings.Contains(page, "\n"+want) {
			t.Errorf("no %q in\n%s", want, page)
		}
	}
	promtool(t, strings.Join(regexp.MustCompile(`(?m)^(# \w+ )?chubby_.*\n`).FindAllString(page, -1), ""), "check", "metrics")
}

func TestStatusFollowsAConverterAndTimesAFailOver(t *testing.T) {
	t.Parallel()
	cell := rig.Replicas(t, 3, rig.Options{})
	names := cell.Converter("names", "--pprof", "--log-format", "json")
	await := func(ok func(status) bool) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if got := decode[status](t, cell.Ctl("status", "--json", "--wait", "30s")); !ok(got) {
				return fmt.Errorf("the status is %+v", got)
			}
			return nil
		})
	}
	listed := func(got status) bool { return slices.Equal(got.servers(), []string{"names:ready"}) }
	await(listed)
	for _, replica := range cell.Replicas {
		testenv.Eventually(t, func() error {
			if page, err := replica.Health("/metrics"); err != nil || strings.Contains(page, "\nchubby_replica_behind_seconds 0\n") {
				return fmt.Errorf("%s has yet to see a master (%w)", replica.Name, err)
			}
			return nil
		})
	}
	master := cell.Master()
	master.Kill()
	// No election starts within 600 ms of the last heartbeat, and these come every 50.
	await(func(got status) bool { return listed(got) && got.Master != master.Name && got.FailOverMs >= 500 })

	if page, err := names.Health("/debug/pprof/goroutine?debug=1"); err != nil || !strings.Contains(page, "announceUntil") {
		t.Errorf("with --pprof: %v: %.200s", err, page)
	}
	for server, page := range map[*rig.Server]string{names: "/debug/pprof/cmdline", cell.Master(): "/debug/pprof/"} {
		if _, err := server.Health(page); err == nil || !strings.Contains(err.Error(), "404") {
			t.Errorf("%s of %s gives %v", page, server, err)
		}
	}

	// A second copy finds its ports taken, and says so in JSON too.
	failed := rig.Run(t, names.Command)
	names.Terminate()
	await(func(got status) bool { return len(got.Servers) == 0 })
	var messages []string
	for line := range strings.Lines(names.Stderr() + failed.Stderr) {
		messages = append(messages, decode[struct{ Msg string }](t, line).Msg)
	}
	if failed.Code != 1 || !slices.Contains(messages, "ready") || messages[len(messages)-1] != "failed" {
		t.Errorf("the logs have %q, and the copy exits with %d", messages, failed.Code)
	}
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	t.Parallel()
	unit := strings.ReplaceAll(readFile(t, rig.Root(t), "configs/chubbyd@.service"), "/usr/local/bin/chubbyd", rig.Binary(t, "chubbyd"))
	path := writeFile(t, "chubbyd@replica.service", unit)
	verifier := testenv.Tool(t, "systemd-analyze") //nolint:misspell // It is the program's name.
	// An unknown key or a bad value is only a warning, which names the file.
	if got := rig.Run(t, rig.Command{Path: verifier, Args: []string{"verify", "--man=no", path}}); got.Code != 0 || strings.Contains(got.Stderr, "chubbyd@") {
		t.Errorf("%+v", got)
	}
}
