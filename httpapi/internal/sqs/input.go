package sqs

import "time"

// input has the parameters of all actions, from either wire form. A field is a
// pointer where zero and absent differ.
type input struct {
	// entry has the parameters of an action on one message.
	entry
	Entries []entry

	QueueURL        string `json:"QueueUrl"`
	QueueName       string
	QueueNamePrefix string
	MaxResults      *int64
	NextToken       string

	Attributes     map[string]string
	AttributeNames []string
	// Tags is also CreateQueue's "tags".
	Tags    map[string]string `json:",case:ignore"`
	TagKeys []string

	MaxNumberOfMessages         *int64
	WaitTimeSeconds             *int64
	MessageAttributeNames       []string
	MessageSystemAttributeNames []string
	ReceiveRequestAttemptID     *string `json:"ReceiveRequestAttemptId"`

	Label      string
	AccountIDs []string `json:"AWSAccountIds"`
	Actions    []string

	SourceARN                    string `json:"SourceArn"`
	DestinationARN               string `json:"DestinationArn"`
	MaxNumberOfMessagesPerSecond *int64
	TaskHandle                   string
}

// entry is one item of a batch, or the same parameters of a single action.
type entry struct {
	ID string `json:"Id"`

	MessageBody             rawText
	DelaySeconds            *int64
	MessageAttributes       map[string]attributeValue
	MessageSystemAttributes map[string]attributeValue
	GroupID                 *string `json:"MessageGroupId"`
	DeduplicationID         *string `json:"MessageDeduplicationId"`

	ReceiptHandle     *string
	VisibilityTimeout *int64
}

// attributeValue is a message attribute as a sender writes it.
type attributeValue struct {
	DataType    string
	StringValue string
	BinaryValue []byte
}

// bounds is the range of a whole number, both ends included.
type bounds struct{ low, high int64 }

var (
	visibilityBounds = bounds{0, 12 * 60 * 60}
	delayBounds      = bounds{0, 15 * 60}
	waitBounds       = bounds{0, 20}
)

func (b bounds) has(n int64) bool { return b.low <= n && n <= b.high }

func (b bounds) nearest(n int64) int64 { return min(max(n, b.low), b.high) }

// read returns a parameter's value, or fallback if it is absent.
func (b bounds) read(name string, value *int64, fallback int64) (int64, error) {
	if value == nil {
		return fallback, nil
	}
	if !b.has(*value) {
		return 0, invalidParameter.with("%s must be from %d to %d, not %d", name, b.low, b.high, *value)
	}
	return *value, nil
}

func seconds(n int64) time.Duration { return time.Duration(n) * time.Second }

// checkPrintableID checks the ID of a group, a deduplication or a receive attempt. nil passes.
func checkPrintableID(name string, id *string) error {
	if id != nil && !isPrintableID(*id) {
		return invalidParameter.with("%s must be 1 to 128 printable ASCII characters without spaces, not %.140q", name, *id)
	}
	return nil
}

func isPrintableID(id string) bool {
	return consistsOf(id, 128, "!\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~")
}
