package mqs

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
)

const maxSettingsBytes = 64 << 10

// properties is what a create or an update says, before it is checked.
type properties struct {
	maxReceives, deadLetter, retention, visibility, delay param
	// dedup is nil to leave it as it is. Only JSON can say it.
	dedup *bool
}

// config is a queue's properties as the Rust client writes and reads them.
type config struct {
	Redrive    *redrivePolicy `json:"redrive_policy"`
	Retention  *int64         `json:"retention_timeout"`
	Visibility *int64         `json:"visibility_timeout"`
	Delay      *int64         `json:"message_delay"`
	Dedup      *bool          `json:"message_deduplication"`
}

type redrivePolicy struct {
	MaxReceives *int64 `json:"max_receives"`
	DeadLetter  string `json:"dead_letter_queue"`
}

func readProperties(c *web.Call) (properties, error) {
	p := properties{
		maxReceives: header(c, "X-MQS-MAX-RECEIVES"),
		deadLetter:  header(c, "X-MQS-DEAD-LETTER-QUEUE"),
		retention:   header(c, "X-MQS-RETENTION-SECONDS"),
		visibility:  header(c, "X-MQS-VISIBILITY-TIMEOUT-SECONDS"),
		delay:       header(c, "X-MQS-DELAY-SECONDS"),
	}
	body, err := c.Body(maxSettingsBytes)
	if err != nil || len(bytes.TrimSpace(body)) == 0 {
		return p, err
	}
	given, err := web.DecodeJSON[config](body)
	if err != nil {
		return p, err
	}
	if given == (config{}) {
		return p, nil
	}
	for _, h := range []param{p.maxReceives, p.deadLetter, p.retention, p.visibility, p.delay} {
		if h.isSet() {
			return p, mailbox.ErrInvalid.With("give the properties as headers or as a JSON body, not both: %s is set", h.name)
		}
	}
	return given.properties(), nil
}

func (c config) properties() properties {
	field := func(name string, n *int64) param {
		if n == nil {
			return param{name: name}
		}
		return param{name, strconv.FormatInt(*n, 10)}
	}
	redrive := cmp.Or(c.Redrive, new(redrivePolicy))
	return properties{
		maxReceives: field("max_receives", redrive.MaxReceives),
		deadLetter:  param{"dead_letter_queue", redrive.DeadLetter},
		retention:   field("retention_timeout", c.Retention),
		visibility:  field("visibility_timeout", c.Visibility),
		delay:       field("message_delay", c.Delay),
		dedup:       c.Dedup,
	}
}

// readChange checks a create or an update in the order of mqs's pseudo-code.
// The change leaves alone the settings that mqs has no word for.
func readChange(c *web.Call) (change func(*mailbox.Settings), err error) {
	p, err := readProperties(c)
	if err != nil {
		return nil, err
	}
	maxReceives, maxErr := p.maxReceives.optional(1, math.MaxInt32)
	var pairErr error
	if p.deadLetter.isSet() != p.maxReceives.isSet() {
		pairErr = mailbox.ErrInvalid.With("%s and %s must be set together", p.deadLetter.name, p.maxReceives.name)
	}
	retention, retentionErr := p.retention.required(1, math.MaxInt32)
	visibility, visibilityErr := p.visibility.required(0, math.MaxInt32)
	delay, delayErr := p.delay.optional(0, math.MaxInt32)
	return func(s *mailbox.Settings) {
		s.MaxDeliveries, s.DeadLetter = int(maxReceives), p.deadLetter.text
		s.Retention = time.Duration(retention) * time.Second
		s.Lease = new(time.Duration(visibility) * time.Second)
		s.Delay = time.Duration(delay) * time.Second
		s.Dedup = *cmp.Or(p.dedup, &s.Dedup)
	}, cmp.Or(checkDeadLetter(c, p.deadLetter), maxErr, pairErr, retentionErr, visibilityErr, delayErr)
}

// checkDeadLetter checks that the dead-letter queue exists, so that the error can name
// the header. The session checks again, and checks rights too.
func checkDeadLetter(c *web.Call, p param) error {
	if !p.isSet() {
		return nil
	}
	if p.text == c.Param("name") {
		return mailbox.ErrInvalid.With("%s: a queue cannot be its own dead-letter queue", p.name)
	}
	if _, err := c.Session.Settings(p.text); mailbox.CheckName(p.text) != nil || errors.Is(err, mailbox.ErrNoMailbox) {
		return mailbox.ErrInvalid.With("%s: there is no queue %.255q", p.name, p.text)
	}
	return nil
}

// queue is a description in the words of both the documentation and the Rust client.
type queue struct {
	Name              string  `json:"name"`
	DeadLetterQueue   *string `json:"deadLetterQueue"`
	MaxReceives       *int64  `json:"maxReceives"`
	RetentionSeconds  int64   `json:"retentionSeconds"`
	VisibilitySeconds int64   `json:"visibilityTimeoutSeconds"`
	DelaySeconds      int64   `json:"delaySeconds"`
	config
	Status *status `json:"status,omitempty"`
}

type status struct {
	Messages  int   `json:"messages"`
	Visible   int   `json:"visible_messages"`
	OldestAge int64 `json:"oldest_message_age"`
}

func newQueue(name string, s mailbox.Settings) queue {
	q := queue{
		Name:              name,
		RetentionSeconds:  cmp.Or(seconds(s.Retention), math.MaxInt32),
		VisibilitySeconds: seconds(s.LeaseOrDefault()),
		DelaySeconds:      seconds(s.Delay),
	}
	q.config = config{Retention: new(q.RetentionSeconds), Visibility: new(q.VisibilitySeconds), Delay: new(q.DelaySeconds), Dedup: &s.Dedup}
	if s.DeadLetter != "" {
		q.DeadLetterQueue, q.MaxReceives = &s.DeadLetter, new(int64(s.MaxDeliveries))
		q.Redrive = &redrivePolicy{q.MaxReceives, s.DeadLetter}
	}
	return q
}

// seconds returns a duration in whole seconds. It rounds up, so that a short time
// from another protocol does not read as none.
func seconds(d time.Duration) int64 { return int64(min(math.Ceil(d.Seconds()), math.MaxInt32)) }
