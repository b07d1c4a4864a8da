package sqs_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

func serve(t *testing.T) *webtest.Server {
	return webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{})}))
}

func TestTranscripts(t *testing.T) { webtest.Transcripts(t, "testdata/*.txt", serve) }

// do makes a request in the JSON form, and returns the reply with its error's code, if it has one.
func do(s *webtest.Server, action, members string) (reply webtest.Reply, code string) {
	reply = s.Do("POST", "/", "{"+members+"}", "X-Amz-Target", "AmazonSQS."+action)
	return reply, strings.TrimSuffix(strings.TrimPrefix(reply.Header.Get("X-Amzn-Query-Error"), "AWS.SimpleQueueService."), ";Sender")
}

func must(t *testing.T, s *webtest.Server, action, members string) string {
	t.Helper()
	reply, _ := do(s, action, members)
	if reply.Status != 200 {
		t.Fatalf("%s %.200s: %d %s", action, members, reply.Status, reply.Body)
	}
	return reply.Body
}

// repeated joins n copies of a format, which gets each copy's number.
func repeated(n int, format string) string {
	items := make([]string, n)
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(items, ",")
}

func TestADeleteIsNotConfirmedForAMessageThatAConversionHasMoved(t *testing.T) {
	s := webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{Name: "a"})}))
	must(t, s, "CreateQueue", `"QueueName":"q"`)
	must(t, s, "SendMessage", `"QueueUrl":"q","MessageBody":"x"`)
	receive := func(options string) string {
		var reply struct {
			Messages []struct{ ReceiptHandle string }
		}
		if err := json.Unmarshal([]byte(must(t, s, "ReceiveMessage", `"QueueUrl":"q","WaitTimeSeconds":20`+options)), &reply); err != nil || len(reply.Messages) != 1 {
			t.Fatalf("got %v, %v", reply, err)
		}
		return `"QueueUrl":"q","ReceiptHandle":"` + reply.Messages[0].ReceiptHandle + `"`
	}
	old := receive(`,"VisibilityTimeout":0`)
	s.Want(200, "PUT", "/replicas", `{"agents":["a"]}`)
	s.Want(200, "PATCH", "/mailbox/q", `{"replicated":true}`)
	current := receive("")
	webtest.Eventually(t, "the old handle is refused", func() bool {
		_, code := do(s, "DeleteMessage", old)
		if code == "" {
			t.Fatal("the delete was confirmed")
		}
		return code == "ReceiptHandleIsInvalid"
	})
	must(t, s, "DeleteMessage", current)
	must(t, s, "DeleteMessage", current)
}

func TestEdgesOfTheInput(t *testing.T) {
	const (
		ok, invalid, missing = "", "InvalidParameterValue", "MissingParameter"
		badName, badValue    = "InvalidAttributeName", "InvalidAttributeValue"
		q, fifo, small       = `"QueueUrl":"q",`, `"QueueUrl":"q.fifo",`, `"QueueUrl":"small",`
		body, arn            = q + `"MessageBody":"x",`, "arn:aws:sqs:us-east-1:123456789012:"
	)
	x := func(n int) string { return strings.Repeat("x", n) }
	set := func(name, value string) string { return fmt.Sprintf(`"Attributes":{%q:%q}`, name, value) }
	redrive := func(target, count string) string {
		return q + set("RedrivePolicy", `{"deadLetterTargetArn":"`+target+`","maxReceiveCount":`+count+`}`)
	}
	attribute := func(name, dataType, value string) string {
		return fmt.Sprintf(`"MessageAttributes":{%q:{"DataType":%q,"StringValue":"%s"}}`, name, dataType, value)
	}
	s := serve(t)
	must(t, s, "CreateQueue", `"QueueName":"q"`)
	must(t, s, "CreateQueue", `"QueueName":"q.fifo",`+set("FifoQueue", "true"))
	must(t, s, "CreateQueue", `"QueueName":"small",`+set("MaximumMessageSize", "1024"))

	for action, cases := range map[string]map[string]string{
		"CreateQueue": {
			``: missing, `"QueueName":"a b"`: invalid, `"QueueName":"a.b"`: invalid, `"QueueName":5`: "MalformedInput", `"`: "MalformedInput",
			`"QueueName":"` + x(80) + `"`:                                  ok,
			`"QueueName":"` + x(81) + `"`:                                  invalid,
			`"QueueName":"` + x(75) + `.fifo",` + set("FifoQueue", "true"): ok,
			`"QueueName":"` + x(76) + `.fifo",` + set("FifoQueue", "true"): invalid,
			`"QueueName":".fifo",` + set("FifoQueue", "true"):              invalid,
			`"QueueName":"n.fifo"`:                                         invalid,
			`"QueueName":"n",` + set("FifoQueue", "true"):                  invalid,
			`"QueueName":"n",` + set("FifoQueue", "false"):                 badName,
			`"QueueName":"n","tags":{"aws:x":""}`:                          invalid,
		},
		"SetQueueAttributes": {
			`"QueueUrl":"q"`:                                                 missing,
			q + set("Nothing", "1"):                                          badName,
			q + set("QueueArn", "x"):                                         badName,
			q + set("ContentBasedDeduplication", "true"):                     badName,
			q + set("DelaySeconds", "901"):                                   badValue,
			q + set("DelaySeconds", ""):                                      badValue,
			q + set("MaximumMessageSize", "1023"):                            badValue,
			q + set("MessageRetentionPeriod", "59"):                          badValue,
			q + set("ReceiveMessageWaitTimeSeconds", "21"):                   badValue,
			q + set("KmsDataKeyReusePeriodSeconds", "59"):                    badValue,
			q + set("Policy", "[]"):                                          badValue,
			q + set("Policy", " "):                                           badValue,
			fifo + set("FifoQueue", "false"):                                 badValue,
			fifo + set("DeduplicationScope", "all"):                          badValue,
			q + set("RedrivePolicy", "{"):                                    invalid,
			redrive(arn+"small", "1000"):                                     ok,
			redrive(arn+"small", "1001"):                                     invalid,
			redrive(arn+"small", "0"):                                        invalid,
			redrive(arn+"absent", "1"):                                       invalid,
			redrive(arn+"q.fifo", "1"):                                       invalid,
			redrive(arn+"q", "1"):                                            invalid,
			redrive("small", "1"):                                            invalid,
			q + set("RedriveAllowPolicy", `{"redrivePermission":"byQueue"}`): invalid,
		},
		"GetQueueAttributes": {
			``: missing, `"QueueUrl":"http://localhost/"`: "InvalidAddress", `"QueueUrl":":default"`: "NonExistentQueue",
			q + `"AttributeNames":["All","Nothing"]`: badName,
			q + `"AttributeNames":["FifoQueue"]`:     badName,
		},
		"ListQueues": {`"MaxResults":0`: invalid, `"MaxResults":1001`: invalid, `"NextToken":"junk"`: invalid, `"MaxResults":null`: ok},
		"TagQueue": {
			q + `"Tags":{"` + strings.Repeat("é", 128) + `":"` + x(256) + `"}`: ok,
			q + `"Tags":{"` + x(129) + `":""}`:                                 invalid,
			q + `"Tags":{"k":"\ud83d"}`:                                        invalid,
			q + `"Tags":{"k":5}`:                                               "MalformedInput",
			q + `"Tags":[]`:                                                    "MalformedInput",
			q + `"Tags":{"k":"` + x(257) + `"}`:                                invalid,
			q + `"Tags":{` + repeated(200, `"%d":"`+x(256)+`"`) + `}`:          invalid,
		},
		"SendMessage": {
			q + `"MessageBody":""`:                                                            missing,
			q + `"MessageBody":"\ud83d\ude00\ufffd"`:                                          ok,
			q + `"MessageBody":"\ud83d"`:                                                      "InvalidMessageContents",
			q + `"MessageBody":"\uffff"`:                                                      "InvalidMessageContents",
			q + "\"MessageBody\":\"\xff\"":                                                    "InvalidMessageContents",
			q + `"MessageBody":"` + x(1<<20) + `"`:                                            ok,
			q + `"MessageBody":"` + x(1<<20+1) + `"`:                                          invalid,
			small + `"MessageBody":"` + x(1016) + `",` + attribute("a", "String", "b"):        ok,
			small + `"MessageBody":"` + x(1017) + `",` + attribute("a", "String", "b"):        invalid,
			body + `"MessageBody":"y"`:                                                        "MalformedInput",
			q + `"messagebody":"x"`:                                                           missing,
			q + `"Message\u0042ody" : "x" , "Unknown":{"MessageBody":[5,"}"]}`:                ok,
			body + `"delayseconds":"unknown","MessageGroupId":null`:                           ok,
			body + `"DelaySeconds":"1"`:                                                       "MalformedInput",
			body + `"DelaySeconds":1.5`:                                                       "MalformedInput",
			body + `"MessageAttributes":{"a":{"DataType":"Binary","BinaryValue":"!"}}`:        "MalformedInput",
			body + `"MessageAttributes":{"a":{"DataType":"String.\ud83d","StringValue":"v"}}`: invalid,
			body + `"DelaySeconds":-1`:                                                        invalid,
			body + `"MessageDeduplicationId":"d"`:                                             invalid,
			body + `"MessageGroupId":""`:                                                      invalid,
			body + attribute(x(256), "String.a", "v"):                                         ok,
			body + attribute(x(257), "String", "v"):                                           invalid,
			body + attribute("AWS.x", "String", "v"):                                          invalid,
			body + attribute("a..b", "String", "v"):                                           invalid,
			body + attribute("a.", "String", "v"):                                             invalid,
			body + attribute("a", "Strings", "v"):                                             invalid,
			body + attribute("a", "String", ""):                                               invalid,
			body + attribute("a", "String", `\b`):                                             invalid,
			body + attribute("a", "Binary", "v"):                                              invalid,
			body + attribute("a", "Number", "v"):                                              invalid,
			body + attribute("a", "Number", "+01e5"):                                          ok,
			body + `"MessageAttributes":{` + repeated(11, `"a%d":{"DataType":"String","StringValue":"v"}`) + `}`:   invalid,
			body + `"MessageSystemAttributes":{"SenderId":{"DataType":"String","StringValue":"v"}}`:                invalid,
			fifo + `"MessageBody":"x","MessageDeduplicationId":"d"`:                                                missing,
			fifo + `"MessageBody":"x","MessageGroupId":"g"`:                                                        invalid,
			fifo + `"MessageBody":"x","MessageGroupId":"g g","MessageDeduplicationId":"d"`:                         invalid,
			fifo + `"MessageBody":"x","MessageGroupId":"g","MessageDeduplicationId":"d","DelaySeconds":1`:          invalid,
			fifo + `"MessageBody":"x","MessageGroupId":"` + x(128) + `","MessageDeduplicationId":"` + x(128) + `"`: ok,
			fifo + `"MessageBody":"x","MessageGroupId":"g","MessageDeduplicationId":"` + x(129) + `"`:              invalid,
		},
		"SendMessageBatch": {
			q + `"Entries":[]`:  "EmptyBatchRequest",
			q + `"Entries":{}`:  "MalformedInput",
			q + `"Entries":[5]`: "MalformedInput",
			q + `"Entries":[` + repeated(11, `{"Id":"%d","MessageBody":"x"}`) + `]`:             "TooManyEntriesInBatchRequest",
			q + `"Entries":[` + repeated(5000, `{"Id":"%d"}`) + `]`:                             invalid,
			q + `"Entries":[` + repeated(2, `{"Id":"same","MessageBody":"%d"}`) + `]`:           "BatchEntryIdsNotDistinct",
			q + `"Entries":[{"Id":"a.b","MessageBody":"x"}]`:                                    "InvalidBatchEntryId",
			q + `"Entries":[` + repeated(2, `{"Id":"%d","MessageBody":"`+x(1<<19+1)+`"}`) + `]`: "BatchRequestTooLong",
			q + `"Entries":[{"Id":"a","MessageBody":"` + x(13<<20) + `"}]`:                      "BatchRequestTooLong",
			fifo + `"Entries":[{"Id":"a","MessageBody":"x","MessageGroupId":"g"}]`:              invalid,
		},
		"ReceiveMessage": {
			q + `"MaxNumberOfMessages":0`: invalid, q + `"MaxNumberOfMessages":11`: invalid, q + `"WaitTimeSeconds":21`: invalid,
			q + `"VisibilityTimeout":43201`: invalid, fifo + `"ReceiveRequestAttemptId":"a b"`: invalid,
		},
		"DeleteMessage": {`"QueueUrl":"q"`: missing, q + `"ReceiptHandle":"` + strings.Repeat("0", 72) + `"`: "ReceiptHandleIsInvalid"},
		"StartMessageMoveTask": {
			``: missing, `"SourceArn":"q"`: invalid, `"SourceArn":"` + arn + `absent"`: "ResourceNotFoundException",
			`"SourceArn":"` + arn + `small","DestinationArn":"` + arn + `absent"`: "ResourceNotFoundException",
			`"SourceArn":"` + arn + `small","DestinationArn":"` + arn + `q.fifo"`: invalid,
			`"SourceArn":"` + arn + `small","MaxNumberOfMessagesPerSecond":501`:   invalid,
		},
		"CancelMessageMoveTask": {`"TaskHandle":"junk"`: "ResourceNotFoundException"},
		"Nothing":               {``: "InvalidAction"},
	} {
		for members, want := range cases {
			if reply, code := do(s, action, members); code != want || (reply.Status == 200) != (want == ok) {
				t.Errorf("%s %.200s: got %d %s %.300s, want %q", action, members, reply.Status, code, reply.Body, want)
			}
		}
	}
}

func TestAnUnknownMemberDoesNotReplaceTheBody(t *testing.T) {
	s := serve(t)
	must(t, s, "CreateQueue", `"QueueName":"q"`)
	must(t, s, "SendMessage", `"QueueUrl":"q","MessageBody":"sent","messageBody":"unknown"`)
	// With no visibility timeout the message is visible again at once, but not to the same receive.
	got := must(t, s, "ReceiveMessage", `"QueueUrl":"q","VisibilityTimeout":0,"MaxNumberOfMessages":10`)
	if strings.Count(got, `"Body":"sent"`) != 1 {
		t.Errorf("got %s", got)
	}
}

func TestVisibilityEndsWithinTwelveHoursOfTheReceive(t *testing.T) {
	t.Parallel()
	s := serve(t)
	must(t, s, "CreateQueue", `"QueueName":"q"`)
	must(t, s, "SendMessage", `"QueueUrl":"q","MessageBody":"x"`)
	var result struct {
		Messages [1]struct{ ReceiptHandle string }
	}
	if err := json.Unmarshal([]byte(must(t, s, "ReceiveMessage", `"QueueUrl":"q"`)), &result); err != nil {
		t.Fatal(err)
	}
	change := `"QueueUrl":"q","ReceiptHandle":"` + result.Messages[0].ReceiptHandle + `","VisibilityTimeout":`
	webtest.Eventually(t, "the full twelve hours are refused", func() bool {
		_, code := do(s, "ChangeMessageVisibility", change+"43200")
		return code == "InvalidParameterValue"
	})
	must(t, s, "ChangeMessageVisibility", change+"43000")
}

func TestAPollThatHasHungUpHidesNothing(t *testing.T) {
	t.Parallel()
	s := serve(t)
	must(t, s, "CreateQueue", `"QueueName":"q"`)
	conn, err := net.DialTimeout("tcp", s.Listener.Addr().String(), time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	waiters := func(n int) {
		webtest.Eventually(t, fmt.Sprint(n, " polls wait"), func() bool {
			return strings.Contains(s.Want(200, "GET", "/mailbox/q/stats", "").Body, fmt.Sprintf(`"waiters":%d`, n))
		})
	}
	_, _ = io.WriteString(conn, "GET /123456789012/q?Action=ReceiveMessage&WaitTimeSeconds=20 HTTP/1.1\r\nHost: localhost\r\n\r\n")
	waiters(1)
	closedAt := time.Now()
	_ = conn.Close()
	if waiters(0); time.Since(closedAt) > 19*time.Second {
		t.Fatal("the poll outlasted its client")
	}
	must(t, s, "SendMessage", `"QueueUrl":"q","MessageBody":"x"`)
	if got := must(t, s, "ReceiveMessage", `"QueueUrl":"q","AttributeNames":["All"]`); !strings.Contains(got, `"ApproximateReceiveCount":"1"`) {
		t.Errorf("got %s", got)
	}
}

func TestQueueURLsBeginWithThePublicURL(t *testing.T) {
	public := &url.URL{Scheme: "https", Host: "queues.example:8443", Path: "/"}
	s := webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{}), PublicURL: public}))
	if got := must(t, s, "CreateQueue", `"QueueName":"q"`); got != `{"QueueUrl":"https://queues.example:8443/123456789012/q"}` {
		t.Errorf("got %s", got)
	}
}
