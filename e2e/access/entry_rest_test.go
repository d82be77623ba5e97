package access

import (
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/e2e/internal/rig"
)

// request returns the status and the body of a request to a REST converter.
func (s *site) request(server *rig.Server, as caller, method, route, body string) (int, string) {
	request := must(http.NewRequestWithContext(patient(s.t), method, "https://"+server.Addr("rest-port")+route, strings.NewReader(body)))
	if as.token != "" {
		request.Header.Set("Authorization", "Bearer "+as.token)
	}
	response := must((&http.Transport{TLSClientConfig: s.tls(as)(), DisableKeepAlives: true}).RoundTrip(request))
	defer response.Body.Close()
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

func restRows(tb *table) []row {
	server := tb.converter("rest")
	route := func(name string, may audience, target func(x *scene) (route, body string)) row {
		return row{name, may, func(x *scene, as caller) error {
			method, _, _ := strings.Cut(name, " ")
			route, body := target(x)
			if method == http.MethodGet { // So that the answer is in the converter's cache.
				x.request(server, admin, method, route, body)
			}
			switch status, text := x.request(server, as, method, route, body); {
			case status < http.StatusMultipleChoices:
				return nil
			case status == http.StatusForbidden:
				return fmt.Errorf("%w: %s", api.ErrPermission, text)
			default:
				return fmt.Errorf("%d %s", status, text)
			}
		}}
	}
	return []row{
		route("GET files", theTeam, func(x *scene) (string, string) { return "/v1/files" + x.file, "" }),
		route("PUT files", theTeam, func(x *scene) (string, string) { return "/v1/files" + x.file, "new" }),
		route("PUT files with parents", theTeam, func(x *scene) (string, string) { return "/v1/files" + x.dir + "/a/b?parents=true", "new" }),
		route("DELETE files", theTeam, func(x *scene) (string, string) { return "/v1/files" + x.file, "" }),
		route("GET nodes", theTeam, func(x *scene) (string, string) { return "/v1/nodes" + x.file, "" }),
		route("GET dirs", theTeam, func(x *scene) (string, string) { return "/v1/dirs" + x.dir, "" }),
		route("POST sequencers:check", theTeam, func(x *scene) (string, string) {
			return "/v1/sequencers:check", fmt.Sprintf(`{"sequencer": %q}`, x.sequencer())
		}),
	}
}
