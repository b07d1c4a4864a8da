package sqs_test

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"golang.org/x/crypto/bcrypt"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// signed is a request that the SDK's signer signs, and what happens to it afterwards.
type signed struct {
	key, secret  string
	age          time.Duration
	presigned    bool
	path, body   string
	target       string
	sentBody     string // unless empty, replaces body
	sentTarget   string // unless empty, replaces target
	sentHost     string
	want, saying string
}

func (c signed) send(t *testing.T, s *webtest.Server) webtest.Reply {
	r, err := http.NewRequest("POST", s.URL+c.path, nil)
	if err != nil {
		t.Fatal(err)
	}
	if r.Header.Set("X-Spaced", "a   b"); c.target != "" {
		r.Header.Set("X-Amz-Target", "AmazonSQS."+c.target)
	}
	keys, hash, at := aws.Credentials{AccessKeyID: c.key, SecretAccessKey: c.secret}, fmt.Sprintf("%x", sha256.Sum256([]byte(c.body))), time.Now().Add(-c.age)
	address := r.URL.String()
	if c.presigned {
		signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableHeaderHoisting = true })
		address, _, err = signer.PresignHTTP(t.Context(), keys, r, hash, "sqs", "ap-south-1", at)
	} else {
		err = v4.NewSigner().SignHTTP(t.Context(), keys, r, hash, "sqs", "ap-south-1", at)
	}
	if err != nil {
		t.Fatal(err)
	}
	if c.sentTarget != "" {
		r.Header.Set("X-Amz-Target", "AmazonSQS."+c.sentTarget)
	}
	headers := []string{"Host", c.sentHost}
	for name := range r.Header {
		headers = append(headers, name, r.Header.Get(name))
	}
	return s.Do("POST", strings.TrimPrefix(address, s.URL), cmp.Or(c.sentBody, c.body), headers...)
}

func TestSignatures(t *testing.T) {
	const list, mismatch = "Action=ListQueues", "SignatureDoesNotMatch"
	const link = "/?" + list + "&QueueNamePrefix=a%20b%2B~&X-Amz-Expires=3600"
	hash, err := bcrypt.GenerateFromPassword([]byte("s"), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]signed{
		"query":                  {body: list},
		"json":                   {target: "ListQueues", body: "{}"},
		"a large body":           {body: list + "&pad=" + strings.Repeat("x", 1<<17)},
		"an escaped path":        {path: "/123456789012/a%2Fb?b=2&a=1&a-b=3", body: list},
		"a slash in the key":     {key: "team/bob", secret: "for signing", body: list},
		"14 minutes old":         {age: 14 * time.Minute, body: list},
		"presigned":              {presigned: true, path: link, age: 59 * time.Minute},
		"presigned json":         {presigned: true, path: "/?X-Amz-Expires=60&QueueNamePrefix=a", target: "ListQueues"},
		"16 minutes old":         {age: 16 * time.Minute, body: list, want: mismatch, saying: "expired"},
		"16 minutes ahead":       {age: -16 * time.Minute, body: list, want: mismatch, saying: "not yet"},
		"presigned and expired":  {presigned: true, path: link, age: 61 * time.Minute, want: mismatch, saying: "expired"},
		"presigned for too long": {presigned: true, path: link + "000", want: mismatch, saying: "X-Amz-Expires"},
		"presigned, with a body": {presigned: true, path: link, sentBody: "Action=CreateQueue&QueueName=q", want: mismatch},
		"presigned, retargeted":  {presigned: true, path: link, sentTarget: "PurgeQueue", want: mismatch, saying: "x-amz-target"},
		"another body":           {body: list, sentBody: list + "&", want: mismatch},
		"another action":         {target: "ListQueues", body: "{}", sentTarget: "PurgeQueue", want: mismatch},
		"another host":           {body: list, sentHost: "proxy.example", want: mismatch},
		"a wrong secret":         {secret: "wrong", body: list, want: mismatch},
		"not the sqs_secret":     {key: "team/bob", body: list, want: mismatch},
		"only a hash":            {key: "hashed", body: list, want: mismatch, saying: "sqs_secret"},
		"an unknown key":         {key: "nobody", body: list, want: "InvalidClientTokenId"},
		"without the right":      {body: "Action=CreateQueue&QueueName=q", want: "AccessDenied"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serveUsers(t, // of its own, since failed logins slow the next ones down
				access.User{Name: "ann", Password: "s"}, access.User{Name: "hashed", PasswordHash: string(hash)},
				access.User{Name: "team/bob", Password: "s", SQSSecret: "for signing"})
			c.key, c.secret, c.path = cmp.Or(c.key, "ann"), cmp.Or(c.secret, "s"), cmp.Or(c.path, "/")
			reply, status := c.send(t, s), http.StatusForbidden
			if c.want == "" {
				status = http.StatusOK
			}
			if all := reply.Header.Get("X-Amzn-Query-Error") + reply.Body; reply.Status != status || !strings.Contains(all, c.want) || !strings.Contains(all, c.saying) {
				t.Errorf("got %d %s", reply.Status, all)
			}
		})
	}
}

// The SDK's signer always sets X-Amz-Date, so this test signs by itself.
func TestTheDateHeaderStandsInForXAmzDate(t *testing.T) {
	const body, basic = "Action=ListQueues", "20060102T150405Z"
	now := time.Now().UTC()
	old := now.Add(-16 * time.Minute)
	for _, c := range []struct {
		signedAt time.Time
		header   string
		status   int
	}{
		{now, now.Format(basic), 200},
		{now, now.Format(http.TimeFormat), 200},
		{now, now.Format("Mon, 02 Jan 2006 15:04:05") + " -0000", 200},
		{now, now.Format(time.RFC1123Z), 200},
		{now, now.In(time.FixedZone("", -11*60*60)).Format(time.RFC1123Z), 200},
		{now, now.Format("Monday, 02-Jan-06 15:04:05 GMT"), 200},
		{now, now.Format(time.ANSIC), 200},
		{old, old.Format(time.ANSIC), 403},
		{old, old.Format(http.TimeFormat), 403},
		{old, now.Format(http.TimeFormat), 403},
		{now, "today", 403},
	} {
		date := c.signedAt.Format(basic)
		scope := date[:8] + "/us-east-1/sqs/aws4_request"
		canonical := fmt.Appendf(nil, "POST\n/\n\ndate:%s\nhost:localhost\n\ndate;host\n%x", c.header, sha256.Sum256([]byte(body)))
		sum := []byte("AWS4s")
		for _, text := range append(strings.Split(scope, "/"), fmt.Sprintf("AWS4-HMAC-SHA256\n%s\n%s\n%x", date, scope, sha256.Sum256(canonical))) {
			mac := hmac.New(sha256.New, sum)
			mac.Write([]byte(text))
			sum = mac.Sum(nil)
		}
		reply := serveUsers(t, access.User{Name: "ann", Password: "s"}).Do("POST", "/", body, "Host", "localhost", "Date", c.header,
			"Authorization", fmt.Sprintf("AWS4-HMAC-SHA256 Credential=ann/%s, SignedHeaders=date;host, Signature=%x", scope, sum))
		if reply.Status != c.status {
			t.Errorf("signed at %s, with the Date %q: got %d %s", date, c.header, reply.Status, reply.Body)
		}
	}
}

func serveUsers(t *testing.T, list ...access.User) *webtest.Server {
	users, err := access.NewUsers(list)
	if err != nil {
		t.Fatal(err)
	}
	return webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{Users: users})}))
}

func TestWithUsersARequestMustBeSigned(t *testing.T) {
	s := serveUsers(t, access.User{Name: "ann", Password: "s", Admin: true})
	if _, code := do(s, "ListQueues", ""); code != "MissingAuthenticationToken" {
		t.Errorf("got %q", code)
	}
	for authorization, want := range map[string]string{
		"":               "MissingAuthenticationToken",
		"Basic YW5uOnM=": "MissingAuthenticationToken", // ann:s
		"AWS4-HMAC-SHA256 Credential=ann/20200101/r/sqs/aws4_request": "SignatureDoesNotMatch",
	} {
		if got := s.Want(403, "POST", "/", "Action=ListQueues", "Authorization", authorization).Body; !strings.Contains(got, "<Code>"+want+"<") {
			t.Errorf("%q: got %s", authorization, got)
		}
	}
	s.Want(401, "POST", "/", "not=sqs")
}
