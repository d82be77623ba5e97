package restfront

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

// countedMethods bounds the values of a label that callers choose.
var countedMethods = []string{
	http.MethodGet, http.MethodHead, http.MethodPut, http.MethodPost, http.MethodPatch, http.MethodDelete, http.MethodOptions,
}

// counted counts the requests that next answers, by method and status code.
func counted(requests *prometheus.CounterVec, next http.Handler) http.Handler {
	reads := requests.WithLabelValues("get", "200") // Finding a counter costs as much as a read from the cache.
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		noted := &statusWriter{ResponseWriter: w}
		next.ServeHTTP(noted, r)
		switch status := cmp.Or(noted.status, http.StatusOK); {
		case r.Method == http.MethodGet && status == http.StatusOK:
			reads.Inc()
		case slices.Contains(countedMethods, r.Method):
			requests.WithLabelValues(strings.ToLower(r.Method), strconv.Itoa(status)).Inc()
		default:
			requests.WithLabelValues("unknown", strconv.Itoa(status)).Inc()
		}
	})
}

// statusWriter notes the status of its response.
type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

// WriteString spares a file's contents a copy.
func (w *statusWriter) WriteString(text string) (int, error) {
	return io.WriteString(w.ResponseWriter, text)
}

// Unwrap is for [http.ResponseController].
func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
