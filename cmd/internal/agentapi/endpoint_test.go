package agentapi

import (
	"errors"
	"testing"
)

func TestParseEndpoint(t *testing.T) {
	for raw, want := range map[string]Endpoint{
		"localhost:1":               {URL: "http://localhost:1", Host: "localhost"},
		" HTTP://[::1]:1/behind/\r": {URL: "http://[::1]:1/behind", Host: "::1"},
		"ann:p%2F@ss@localhost:1":   {URL: "http://localhost:1", Host: "localhost", User: "ann", Password: "p/@ss"},
	} {
		if got, err := ParseEndpoint(raw, ""); got != want || err != nil {
			t.Errorf("%q: got %+v, %v", raw, got, err)
		}
	}
}

// Each of these would otherwise parse, with the user as the host and the password in sight.
func TestUnescapedPasswordIsRefused(t *testing.T) {
	for _, raw := range []string{"http://ann:12/ss@localhost", "http://ann:12?ss@localhost", "http://ann:12#ss@localhost", "ann:/ss@localhost"} {
		if got, err := ParseEndpoint(raw, ""); !errors.Is(err, errBadURL) {
			t.Errorf("%q: got %+v, %v", raw, got, err)
		}
	}
}
