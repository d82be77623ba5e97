package restfront

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// request is a request that has been read whole, and has nothing that its route does not take.
type request struct {
	// ctx ends if the caller hangs up.
	ctx context.Context
	// client has the caller's rights.
	client *client.Client
	// path is the node's path, on a route that has one.
	path   string
	query  url.Values
	header http.Header
	body   []byte
	// key is the Idempotency-Key, and target the URL's whole path.
	key, method, target string
	// writer is for a handler that answers by itself.
	writer http.ResponseWriter
}

func readRequest(w http.ResponseWriter, r *http.Request, route *route, path string) (*request, error) {
	if strings.HasSuffix(route.pattern, anyNode) {
		// The path has been decoded once. No name has a slash, so an escaped one
		// is a name that the caller got wrong, and not a separator.
		if strings.Contains(strings.ToUpper(r.URL.RawPath), "%2F") {
			return nil, api.Errorf(api.ErrInvalid, "the path has an escaped slash (%%2F), which no name can have; escape each component on its own")
		}
		if _, _, err := api.SplitPath(path); err != nil {
			return nil, err
		}
	} else if !utf8.ValidString(r.URL.Path) {
		return nil, api.Errorf(api.ErrInvalid, "the URL's path %.100q is not valid UTF-8", r.URL.Path)
	}
	key, err := readKey(r.Header)
	if err != nil {
		return nil, err
	}
	query, err := readQuery(r.URL.RawQuery, route.parameters)
	if err != nil {
		return nil, err
	}
	if err := checkHeaders(r.Header, route); err != nil {
		return nil, err
	}
	body, err := readBody(w, r, route.maxBody)
	return &request{ctx: r.Context(), path: path, query: query, header: r.Header, body: body, key: key, method: r.Method, target: r.URL.Path, writer: w}, err
}

func readQuery(raw string, known []string) (url.Values, error) {
	if raw == "" {
		return nil, nil
	}
	query, err := url.ParseQuery(raw)
	if err != nil {
		return nil, api.Errorf(api.ErrInvalid, "the query is malformed: %w", err)
	}
	for name, values := range query {
		if !slices.Contains(known, name) {
			return nil, api.Errorf(api.ErrInvalid, "unknown parameter %.100q; this route takes %s", name, cmp.Or(strings.Join(known, ", "), "none"))
		}
		if len(values) > 1 {
			return nil, api.Errorf(api.ErrInvalid, "the parameter %s is given more than once", name)
		}
		if !utf8.ValidString(values[0]) {
			return nil, api.Errorf(api.ErrInvalid, "%s is %.100q, which is not valid UTF-8", name, values[0])
		}
	}
	return query, nil
}

// checkHeaders refuses a header that would change the request's meaning if it were obeyed.
func checkHeaders(header http.Header, route *route) error {
	for name := range header {
		condition := name == ifMatch || name == ifNoneMatch || name == "If-Unmodified-Since" || strings.HasPrefix(name, "Chubby-")
		partial := name == "Content-Range" || name == "Content-Encoding" && header.Get(name) != "identity"
		if partial || condition && !slices.Contains(route.conditions, name) {
			return api.Errorf(api.ErrInvalid, "this route does not take the header %.100s", name)
		}
	}
	return nil
}

func readBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	if r.ContentLength == 0 {
		return nil, nil
	}
	if r.ContentLength <= limit {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
		if err == nil {
			return body, nil
		}
		if _, over := errors.AsType[*http.MaxBytesError](err); !over {
			return nil, api.Errorf(api.ErrInvalid, "the body did not arrive whole: %w", err)
		}
	}
	if limit == 0 {
		return nil, api.Errorf(api.ErrInvalid, "this route takes no body")
	}
	return nil, api.Errorf(api.ErrTooLarge, "the body is larger than the limit of %d bytes (%d KiB)", limit, limit>>10)
}

// flag reads a query parameter that is true or false.
func (r *request) flag(name string, absent bool) (bool, error) {
	value := r.query.Get(name)
	if !r.query.Has(name) {
		return absent, nil
	}
	if value != "true" && value != "false" {
		return false, api.Errorf(api.ErrInvalid, "%s is %.100q, and must be true or false", name, value)
	}
	return value == "true", nil
}
