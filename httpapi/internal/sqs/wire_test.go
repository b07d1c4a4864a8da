package sqs

import (
	"encoding/json"
	"encoding/xml"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/lyra-mq/lyra/mailbox"
)

// FuzzForm holds the form parser to net/url's, and reads whatever it accepts as a request.
func FuzzForm(f *testing.F) {
	for _, seed := range []string{
		"Action=SendMessage&MessageBody=a+b%26&DelaySeconds=1",
		"MessageAttribute.1.Name=b&MessageAttribute.1.Value.DataType=Binary&MessageAttribute.1.Value.BinaryValue=AP8%3D",
		"Action=X&XRequestEntry.10.Id=a&XRequestEntry.2.MessageAttribute.1.Name=n&XRequestEntry.2.MessageAttribute.1.Value.DataType=Number.x" +
			"&XRequestEntry.2.MessageAttribute.1.Value.StringValue=01&XRequestEntry.99999999999999999999.Id=",
		"Attribute.Name=x&AttributeName&Tag.1=&Tag..Key=&&=", "a=%zz", "a=1&a=2", "a=1;b=2",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		fields, err := parseForm([]byte(text))
		var in input
		if err == nil {
			want, stdErr := url.ParseQuery(strings.ReplaceAll(text, ";", "%3B"))
			for name, values := range want {
				if fields[name] != values[0] {
					t.Fatalf("%q is %q, want %q", name, fields[name], values)
				}
			}
			if len(fields) != len(want) && stdErr == nil {
				t.Fatalf("got %q, want %q", fields, want)
			}
			err = in.readForm(fields, fields["Action"])
		}
		if _, isRefusal := errors.AsType[*apiError](err); err != nil && !isRefusal || len(in.Entries) > maxBatchEntries+1 {
			t.Fatalf("%d entries, and %v", len(in.Entries), err)
		}
		for _, e := range append(in.Entries, in.entry) {
			attributes, _ := readAttributes(e.MessageAttributes)
			var headers mailbox.Headers
			for _, a := range attributes {
				headers = a.appendHeaders(headers)
			}
			if got := attributesOf(headers, maxAttributes); !slices.Equal(got, attributes) {
				t.Fatalf("the attributes %q come back as %q", attributes, got)
			}
		}
	})
}

// FuzzText holds the reading and writing of strings to the standard library's.
func FuzzText(f *testing.F) {
	for _, seed := range []string{`"a\"\\\/\b\f\n\r\t<&>"`, `"\u00e9\ud83d\ude00😀"`, `"\ud83d\u0041"`, `"\ude00"`, "\"\xff\"", `"\uffff]]>"`, `null`, `5`,
		`"","Entries":[{"MessageAttributes":{"":{"BinaryValue":"AP8="}},"DelaySeconds":1}],"TagKeys":[ ]`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, quoted string) {
		var in input
		var want string
		err, stdErr := in.readJSON([]byte(`{"MessageBody":`+quoted+`}`)), json.Unmarshal([]byte(quoted), &want)
		if !json.Valid([]byte(quoted)) { // It may still have made a request, with further members.
			return
		}
		if (err == nil) != (stdErr == nil) {
			t.Fatalf("got %v, want %v", err, stdErr)
		}
		got := in.MessageBody
		// Bad text must stay bad, where the standard library replaces it.
		if isBad := !jsontext.Value(quoted).IsValid(); isBad == utf8.Valid(got) && err == nil || !isBad && string(got) != want || isTextBody(got) != isText(string(got)) {
			t.Fatalf("read %q, want %q", got, want)
		}
		want = strings.Map(func(r rune) rune {
			if !isAllowed(r) {
				return utf8.RuneError
			}
			return r
		}, string(got))
		asJSON, asXML := reply{json: true}, reply{}
		asJSON.quote(string(got))
		asXML.text("Text", string(got))
		var fromJSON, fromXML string
		if err := errors.Join(json.Unmarshal(asJSON.body, &fromJSON), xml.Unmarshal(asXML.body, &fromXML)); err != nil || fromJSON != want || fromXML != want {
			t.Fatalf("wrote %q as %s and %s: %v", got, asJSON.body, asXML.body, err)
		}
	})
}

func TestAFormIsBounded(t *testing.T) {
	var text []byte
	for i := range maxValues + 1 {
		text = append(strconv.AppendInt(text, int64(i), 10), '&')
	}
	if _, err := parseForm(text); !errors.Is(err, errTooManyValues) {
		t.Errorf("got %v", err)
	}
}

func TestAttemptsAreForgotten(t *testing.T) {
	var as attempts
	key := func(i int) attemptKey { return attemptKey{id: strconv.Itoa(i)} }
	now := time.Now()
	for i := range maxAttempts + 1 {
		as.remember(key(i), []handle{{token: uint64(i)}}, now)
	}
	if as.recall(key(0), now) != nil || as.recall(key(1), now) == nil || as.recall(key(1), now.Add(attemptWindow)) != nil {
		t.Error("want the oldest forgotten, and the next remembered for the window")
	}
	if as.remember(key(0), []handle{{}}, now.Add(attemptWindow)); len(as.byKey) != 1 || len(as.byHandle) != 1 {
		t.Errorf("%d attempts and %d handles outlast the window", len(as.byKey)-1, len(as.byHandle)-1)
	}
}
