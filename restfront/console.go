package restfront

import (
	"context"
	_ "embed" // For the console's files.
	"net/http"

	"github.com/chubby/chubby/api/restv1"
)

var (
	//go:embed console/index.html
	consolePage string
	//go:embed console/console.css
	consoleStyle string
	//go:embed console/console.js
	consoleScript string
	//go:embed console/views.js
	consoleViews string
	//go:embed openapi.json
	openAPI string
)

// consolePolicy lets the console load only its own files, and makes the browser refuse any text given as markup.
const consolePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// consoleRoutes serve a page that holds nothing of the cell: it asks the other routes, with the viewer's credentials.
func consoleRoutes() []route {
	page := asset("/", "text/html; charset=utf-8", consolePage)
	serve := page.handle
	page.handle = func(r *request) (response, error) {
		r.writer.Header().Set("Content-Security-Policy", consolePolicy)
		return serve(r)
	}
	return []route{
		page,
		asset("/console.css", "text/css; charset=utf-8", consoleStyle),
		asset("/console.js", "text/javascript; charset=utf-8", consoleScript),
		asset("/views.js", "text/javascript; charset=utf-8", consoleViews),
	}
}

func asset(pattern, contentType, body string) route {
	return route{method: http.MethodGet, pattern: pattern, public: true, handle: func(*request) (response, error) {
		return response{status: http.StatusOK, contentType: contentType, body: body}, nil
	}}
}

func (s service) GetCell(ctx context.Context, _ *restv1.Empty) (*restv1.Cell, error) {
	r := requestOf(ctx)
	ctx, cancel := s.callContext(r)
	defer cancel()
	status, err := r.client.Status(ctx)
	if err != nil {
		return nil, err
	}
	principal, err := r.client.Principal(ctx)
	return &restv1.Cell{Status: status, Principal: principal, Domain: s.domain}, err
}
