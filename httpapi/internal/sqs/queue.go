package sqs

import (
	"bytes"
	"encoding/json"
	"errors"
	"hash/maphash"
	"strings"
	"sync/atomic"

	"github.com/lyra-mq/lyra/mailbox"
)

// queue is a mailbox as SQS sees it.
type queue struct {
	name     string
	settings mailbox.Settings
	// meta is shared with other requests, except within call.configure.
	meta *metadata
}

// metadata is what SQS knows of a queue beyond the mailbox's settings. Its JSON
// is stored as Settings.Metadata, so the names of its members must not change.
type metadata struct {
	// Created and Modified are in Unix seconds. They are 0 until SQS has done that to the mailbox.
	Created  int64 `json:"created,omitempty"`
	Modified int64 `json:"modified,omitempty"`
	// Attributes has those that are set and that no setting holds, as they are reported.
	Attributes map[string]string `json:"attributes,omitempty"`
	// DeadLetterARN is the redrive policy's target as it was written, with its region.
	DeadLetterARN string            `json:"dead_letter_arn,omitempty"`
	Tags          map[string]string `json:"tags,omitempty"`
	// Moves is the latest move tasks from this queue, newest first.
	Moves []moveTask `json:"moves,omitempty"`
}

func parseMetadata(text string) *metadata {
	meta := &metadata{Attributes: map[string]string{}, Tags: map[string]string{}}
	if text != "" {
		_ = json.Unmarshal([]byte(text), meta) // What is not this package's counts as nothing.
	}
	return meta
}

// compactJSON encodes a value that cannot fail to, without the escapes that only HTML needs.
func compactJSON[T any](value T) string {
	var b bytes.Buffer
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value)
	return strings.TrimSuffix(b.String(), "\n")
}

// metadataCache spares sends and receives the parsing of their queue's metadata.
// Each name has one slot, which it may have to share.
type metadataCache [256]atomic.Pointer[cachedMetadata]

type cachedMetadata struct {
	text string
	meta *metadata
}

var (
	cacheSeed  = maphash.MakeSeed()
	noMetadata = new(metadata)
)

func (cache *metadataCache) get(name, text string) *metadata {
	if text == "" {
		return noMetadata
	}
	slot := &cache[maphash.String(cacheSeed, name)%uint64(len(cache))]
	cached := slot.Load()
	if cached == nil || cached.text != text {
		cached = &cachedMetadata{text, parseMetadata(text)}
		slot.Store(cached)
	}
	return cached.meta
}

func (q *queue) fifo() bool { return isFIFO(q.name) }

// find returns the queue of a name. It asks no actor and no other agent.
func (c *call) find(name string) (queue, error) {
	if mailbox.CheckName(name) != nil {
		return queue{}, queueDoesNotExist.with("no queue can have the name %.255q", name)
	}
	settings, err := c.Session.Settings(name)
	if err != nil {
		return queue{}, err
	}
	return queue{name, settings, c.server.metadata.get(name, settings.Metadata)}, nil
}

// findAnywhere is find for a producer, whose messages also reach a local mailbox of
// another agent's. The settings of that are not known here; its agent applies them.
func (c *call) findAnywhere(name string) (queue, error) {
	q, err := c.find(name)
	if errors.Is(err, mailbox.ErrNoMailbox) && c.Session.Elsewhere(name) {
		return queue{name: name, meta: noMetadata}, nil
	}
	return q, err
}

// queue returns the queue that the request names.
func (c *call) queue() (queue, error) {
	name, err := c.queueName()
	if err != nil {
		return queue{}, err
	}
	return c.find(name)
}

// editing returns a function for Session.Configure, which lets change edit the
// settings and the metadata together.
func editing(name string, change func(*queue) error) func(*mailbox.Settings) error {
	return func(settings *mailbox.Settings) error {
		q := queue{name, *settings, parseMetadata(settings.Metadata)}
		if err := change(&q); err != nil {
			return err
		}
		*settings = q.settings
		settings.Metadata = compactJSON(q.meta)
		return nil
	}
}

// configure changes a queue. change may run more than once, and must not call the session.
func (c *call) configure(name string, change func(*queue) error) error {
	return c.Session.Configure(c.Context(), name, editing(name, func(q *queue) error {
		if err := change(q); err != nil {
			return err
		}
		return q.meta.checkSize()
	}))
}

// maxClientMetadata leaves room for the move tasks, whose progress must always fit.
const maxClientMetadata = mailbox.MaxMetadataBytes - 16<<10

func (m metadata) checkSize() error {
	m.Moves = nil
	if size := len(compactJSON(m)); size > maxClientMetadata {
		return invalidParameter.with("the queue's tags and policies would take %d bytes; the limit is %d", size, maxClientMetadata)
	}
	return nil
}
