package restfront

import (
	"net/http"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
)

func TestBadRequestsNameTheCauseAndChangeNothing(t *testing.T) {
	t.Parallel()
	f := start(t)
	const file, dir = files + "/f", "/v1/dirs/ls/local"
	tag := f.put(file, "kept").is(201).etag()
	for target, phrase := range map[string]string{
		"/v1/files":                            "/ls/<cell>",
		"/v1/files/f":                          "/ls/<cell>",
		file + "/":                             "final slash",
		files + "//f":                          "doubled",
		files + "/names/../f":                  `".."`,
		files + "/names/%2e%2e/f":              `".."`,
		files + "%2ff":                         "escaped slash",
		file + "%00":                           "control character",
		file + "%ff":                           "UTF-8",
		files + "/" + strings.Repeat("x", 256): "255 bytes",
		file + "?parent=true":                  `unknown parameter "parent"`,
		file + "?wait=1s":                      `unknown parameter "wait"`,
		file + "?parents":                      "true or false",
		file + "?parents=true&parents=false":   "more than once",
		file + "?parents=%zz":                  "malformed",
	} {
		f.put(target, "x").fails(400, api.ErrInvalid, phrase)
	}
	for header, phrase := range map[string]string{
		"If-Match: " + strings.Trim(tag, `"`): "double quotes",
		"If-Match: ":                          "double quotes",
		"If-None-Match: *, " + tag:            "double quotes",
		"If-Unmodified-Since: yesterday":      "If-Unmodified-Since",
		"Chubby-Sequenzer: x":                 "Chubby-Sequenzer",
		"Content-Range: bytes 0-0/4":          "Content-Range",
		"Content-Encoding: gzip":              "Content-Encoding",
	} {
		f.put(file, "x", header).fails(400, api.ErrInvalid, phrase)
	}
	for target, phrase := range map[string]string{
		file + "?wait=30": "such as 30s", file + "?wait=-1s": "0s to 5m", file + "?wait=6m": "0s to 5m", file + "?wait=1s": "needs If-None-Match",
		dir + "?limit=0": "1 to 1000", dir + "?limit=1001": "1 to 1000", dir + "?limit=": "1 to 1000", dir + "?after=%ff": "UTF-8",
	} {
		f.get(target).fails(400, api.ErrInvalid, phrase)
	}
	f.do(http.MethodDelete, file, `{"if": "x"}`).fails(400, api.ErrInvalid, "no body")
	f.get("/v1").fails(404, api.ErrNotFound, "no route")
	f.put("/v1/files/ls/elsewhere/f", "x").fails(404, api.ErrNotFound, "no cell")
	f.get(file, "X-Large: "+strings.Repeat("x", 2*maxHeaderBytes)).is(431)
	f.get("/v1/sequencers:check").fails(405, api.ErrInvalid, "POST")
	overridden := f.do(http.MethodPost, file, "", "X-HTTP-Method-Override: DELETE", "Content-Type: application/x-www-form-urlencoded")
	if got := overridden.fails(405, api.ErrInvalid, "not POST").header.Get("Allow"); got != "GET, HEAD, PUT, DELETE" {
		t.Errorf("Allow is %q", got)
	}
	if got := f.get(file).holds("kept").etag(); got != tag {
		t.Errorf("the tag went from %s to %s", tag, got)
	}
}

func TestWebPagesCannotUseTheServer(t *testing.T) {
	t.Parallel()
	f := start(t)
	const file, page = files + "/page.html", "<!DOCTYPE html><script>alert(1)</script>"
	f.put(file, page, "Content-Type: text/html", "Origin: http://"+f.server.Addr(), "Sec-Fetch-Site: same-origin").is(201)

	for _, header := range []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: http://other.example", "Origin: http://127.0.0.1:1", "Origin: null"} {
		f.put(file, "x", header).fails(403, api.ErrPermission, "another origin")
		f.delete(file, header).fails(403, api.ErrPermission, "another origin")
		f.do(http.MethodPost, "/v1/sequencers:check", "{}", header).fails(403, api.ErrPermission, "another origin")
	}
	for _, host := range []string{"other.example", "other.example:7480", "localhost.other.example", "127.0.0.1.other.example", "x.chubby.example.org"} {
		f.get(file, "Host: "+host).fails(403, api.ErrPermission, "--rest-hosts")
		f.put(file, "x", "Host: "+host).fails(403, api.ErrPermission, "--rest-hosts")
	}
	for _, host := range []string{"localhost", "LOCALHOST.:1", "[::1]", "[::1]:7480", "192.0.2.1", "chubby.example.org:443"} {
		f.get(file, "Host: "+host).holds(page)
	}

	got := f.get(file, "Accept: text/html", "Origin: http://other.example").holds(page).header
	for name, want := range map[string]string{
		"Content-Type":                 "application/octet-stream",
		"X-Content-Type-Options":       "nosniff",
		"Content-Security-Policy":      "default-src 'none'; frame-ancestors 'none'; sandbox",
		"Cross-Origin-Resource-Policy": "same-origin",
		"Cache-Control":                "no-cache",
		"Access-Control-Allow-Origin":  "",
	} {
		if got.Get(name) != want {
			t.Errorf("%s is %q, want %q", name, got.Get(name), want)
		}
	}
}
