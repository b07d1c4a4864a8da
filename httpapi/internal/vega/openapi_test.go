package vega

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
)

func loadSpec(t *testing.T) *openapi3.T {
	loader := openapi3.NewLoader()
	spec, err := loader.LoadFromFile("../../../docs/openapi.json")
	if err == nil {
		err = spec.Validate(loader.Context)
	}
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

func TestOpenAPIMatchesTheRoutes(t *testing.T) {
	t.Parallel()
	describe := func(method, path string, query []string) string {
		return method + " " + path + " ?" + strings.Join(slices.Sorted(slices.Values(query)), "&")
	}
	served := []string{describe("GET", "/health", nil)} // package httpapi's
	for _, r := range (dialect{}).routes() {
		served = append(served, describe(r.method, regexp.MustCompile(`:(\w+)`).ReplaceAllString(r.path, "{$1}"), r.query))
	}
	var documented []string
	for path, item := range loadSpec(t).Paths.Map() {
		for method, operation := range item.Operations() {
			var query []string
			for _, p := range slices.Concat(item.Parameters, operation.Parameters) {
				if p.Value.In == openapi3.ParameterInQuery {
					query = append(query, p.Value.Name)
				}
			}
			documented = append(documented, describe(method, path, query))
		}
	}
	slices.Sort(served)
	if slices.Sort(documented); !slices.Equal(served, documented) {
		t.Errorf("served:\n%s\n\ndocumented:\n%s", strings.Join(served, "\n"), strings.Join(documented, "\n"))
	}
}

// conforming fails the test for each reply whose status or body the OpenAPI file does not describe.
func conforming(t *testing.T, spec *openapi3.T, next http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", next)
	for path, item := range spec.Paths.Map() {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			reply := &recordingWriter{ResponseWriter: w, copy: httptest.NewRecorder()}
			next.ServeHTTP(reply, r)
			operation := item.GetOperation(r.Method)
			if operation == nil {
				return
			}
			err := openapi3filter.ValidateResponse(r.Context(), &openapi3filter.ResponseValidationInput{
				RequestValidationInput: &openapi3filter.RequestValidationInput{Request: r, Route: &routers.Route{Spec: spec, Operation: operation}},
				Status:                 reply.copy.Code,
				Header:                 w.Header(),
				Body:                   io.NopCloser(bytes.NewReader(reply.copy.Body.Bytes())),
				Options:                &openapi3filter.Options{IncludeResponseStatus: true},
			})
			if err != nil {
				t.Errorf("%s %s: the reply %d is not as docs/openapi.json says: %v", r.Method, r.URL, reply.copy.Code, err)
			}
		})
	}
	return mux
}

// recordingWriter keeps a copy of a reply.
type recordingWriter struct {
	http.ResponseWriter
	copy *httptest.ResponseRecorder
}

func (o *recordingWriter) Unwrap() http.ResponseWriter { return o.ResponseWriter }

func (o *recordingWriter) WriteHeader(status int) {
	o.copy.WriteHeader(status)
	o.ResponseWriter.WriteHeader(status)
}

func (o *recordingWriter) Write(b []byte) (int, error) {
	o.copy.Body.Write(b)
	return o.ResponseWriter.Write(b)
}
