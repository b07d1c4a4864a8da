package sqs

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/routing"
)

// This file checks Signature Version 4, in headers or in a presigned URL.

const (
	algorithm           = "AWS4-HMAC-SHA256"
	scopeSuffix         = "/sqs/aws4_request"
	credentialParameter = "X-Amz-Credential"
	signatureParameter  = "X-Amz-Signature"
	dateLayout          = "20060102T150405Z"
	maxSkew             = 15 * time.Minute
	maxExpiry           = 7 * 24 * time.Hour
	defaultRegion       = "us-east-1"
)

// signature is what a request says of how it was signed.
type signature struct {
	accessKey, day, region string
	date                   string
	signedHeaders          string
	value                  string
	query                  form
	presigned              bool
}

var errUnsigned = missingSignature.with("this agent has users, so a request must be signed: the access key is the user's name")

// parseSignature returns an error if the request has no signature that could be checked.
func parseSignature(r *http.Request, query form) (signature, error) {
	sig := signature{query: query}
	var credential, scheme string
	if authorization := header(r, "Authorization"); strings.HasPrefix(authorization, "AWS") {
		var rest string
		scheme, rest, _ = strings.Cut(authorization, " ")
		sig.date = dateOf(r)
		for part := range strings.SplitSeq(rest, ",") {
			switch name, value, _ := strings.Cut(strings.TrimSpace(part), "="); name {
			case "Credential":
				credential = value
			case "SignedHeaders":
				sig.signedHeaders = value
			case "Signature":
				sig.value = value
			}
		}
	} else if sig.presigned = query.has(credentialParameter); sig.presigned {
		scheme, credential = query["X-Amz-Algorithm"], query[credentialParameter]
		sig.date, sig.signedHeaders, sig.value = query["X-Amz-Date"], query["X-Amz-SignedHeaders"], query[signatureParameter]
	} else {
		return sig, errUnsigned
	}

	rest, isForSQS := strings.CutSuffix(credential, scopeSuffix)
	rest, sig.region = cutLast(rest, "/") // from the end, since a user's name can hold a slash
	sig.accessKey, sig.day = cutLast(rest, "/")
	switch {
	case scheme != algorithm:
		return sig, invalidSignature.with("the signature's algorithm must be %s, not %.64q", algorithm, scheme)
	case !isForSQS || sig.accessKey == "":
		return sig, invalidSignature.with("the credential must be KEY/DATE/REGION%s, not %.300q", scopeSuffix, credential)
	case sig.value == "" || !sig.covers("host"):
		return sig, invalidSignature.with("the request must have a Signature, and SignedHeaders that include host")
	}
	return sig, nil
}

// dateOf returns the time of a request that is signed in its headers, as X-Amz-Date writes it. Date stands in for that header.
func dateOf(r *http.Request) string {
	if date := header(r, "X-Amz-Date"); date != "" {
		return date
	}
	text := header(r, "Date")
	date, err := http.ParseTime(text)
	if err != nil {
		date, err = time.Parse(time.RFC1123Z, text) // HTTP has no numeric zones, but clients send them.
	}
	if err != nil {
		return text
	}
	return date.UTC().Format(dateLayout)
}

func (sig *signature) regionOrDefault() string {
	if consistsOf(sig.region, 64, "_-") {
		return sig.region
	}
	return defaultRegion
}

func (sig *signature) covers(headerName string) bool {
	return strings.Contains(";"+sig.signedHeaders+";", ";"+headerName+";")
}

// open starts a session for the user who signed the request.
func (sig *signature) open(c *web.Call, router *routing.Router, login routing.Login, body []byte) (*routing.Session, error) {
	if err := sig.checkTime(time.Now()); err != nil {
		return nil, err
	}
	// Otherwise whoever has seen a signed URL could make another action of it.
	if _, hasTarget := target(c.Request); hasTarget && (sig.presigned || len(body) == 0) && !sig.covers("x-amz-target") {
		return nil, invalidSignature.with("SignedHeaders must include x-amz-target")
	}
	canonical, err := sig.canonicalRequest(c.Request, body)
	if err != nil {
		return nil, err
	}
	scope := sig.day + "/" + sig.region + scopeSuffix
	toSign := strings.Join([]string{algorithm, sig.date, scope, sha256Hex([]byte(canonical))}, "\n")
	return router.OpenSigned(c.Context(), login, func(secret string) bool {
		key := []byte("AWS4" + secret)
		for _, part := range [...]string{sig.day, sig.region, "sqs", "aws4_request", toSign} {
			mac := hmac.New(sha256.New, key)
			_, _ = mac.Write([]byte(part))
			key = mac.Sum(nil)
		}
		return hmac.Equal([]byte(hex.EncodeToString(key)), []byte(sig.value))
	})
}

func (sig *signature) checkTime(now time.Time) error {
	signedAt, err := time.Parse(dateLayout, sig.date)
	if err != nil || signedAt.Format("20060102") != sig.day {
		return invalidSignature.with("X-Amz-Date, or else Date, must be like %s and on the credential's day, not %.64q", dateLayout, sig.date)
	}
	lasts := maxSkew
	if expires := sig.query["X-Amz-Expires"]; sig.presigned && expires != "" {
		n, err := strconv.ParseUint(expires, 10, 32)
		if lasts = seconds(int64(n)); err != nil || lasts > maxExpiry {
			return invalidSignature.with("X-Amz-Expires must be at most %.0f seconds, not %.64q", maxExpiry.Seconds(), expires)
		}
	}
	switch clock := now.UTC().Format(dateLayout); {
	case signedAt.After(now.Add(maxSkew)):
		return invalidSignature.with("Signature not yet current: it is dated %s, and the agent's clock says %s", sig.date, clock)
	case now.After(signedAt.Add(lasts)):
		return invalidSignature.with("Signature expired: it is dated %s and lasts %v, and the agent's clock says %s", sig.date, lasts, clock)
	}
	return nil
}

// canonicalRequest returns the text whose hash is signed.
func (sig *signature) canonicalRequest(r *http.Request, body []byte) (string, error) {
	path := strings.ReplaceAll(escape(web.EscapedPath(r.URL)), "%2F", "/")
	lines := []string{r.Method, cmp.Or(path, "/"), sig.canonicalQuery()}
	seen := map[string]bool{} // A name that came many times would multiply its value.
	for name := range strings.SplitSeq(sig.signedHeaders, ";") {
		key := http.CanonicalHeaderKey(name)
		if seen[key] {
			return "", invalidSignature.with("SignedHeaders has %.64q twice", name)
		}
		seen[key] = true
		lines = append(lines, name+":"+canonicalHeader(r, key))
	}
	return strings.Join(append(lines, "", sig.signedHeaders, sha256Hex(body)), "\n"), nil
}

func (sig *signature) canonicalQuery() string {
	var pairs [][2]string
	for name, value := range sig.query {
		if name != signatureParameter {
			pairs = append(pairs, [2]string{escape(name), escape(value)})
		}
	}
	slices.SortFunc(pairs, func(a, b [2]string) int { return cmp.Compare(a[0], b[0]) })
	parts := make([]string, len(pairs))
	for i, pair := range pairs {
		parts[i] = pair[0] + "=" + pair[1]
	}
	return strings.Join(parts, "&")
}

func canonicalHeader(r *http.Request, key string) string {
	switch key { // net/http moves these out of the map.
	case "Host":
		return r.Host
	case "Transfer-Encoding":
		return strings.Join(r.TransferEncoding, ",")
	}
	values := slices.Clone(r.Header[key])
	for i, value := range values {
		values[i] = strings.Join(strings.Fields(value), " ")
	}
	return strings.Join(values, ",")
}

// escape percent-encodes all but the characters that RFC 3986 calls unreserved.
func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

func sha256Hex(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}
