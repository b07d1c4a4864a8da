package store

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/lyra-mq/lyra/mailbox"
)

// This file is the layout of format 2, and of format 1, which is a part of it:
// every record of format 1 reads as it is. Format 2 adds the keyed puts, the runs,
// the longer form of a mark, three tags of a message's contents, four settings,
// the records under 'y', and all that belongs to replicated mailboxes.
//
// A data directory holds FORMAT (formatText), LOCK, SYNCED (see syncmarker.go) and
// db/, a Pebble database with these keys. Integers in keys are big-endian:
// 5 bytes for a mailbox's number, 6 for a sequence number.
//
//	a                   the agent: JSON, see agentRecord
//	n                   the highest mailbox number issued
//	m number 0          a mailbox's definition: JSON, see definitionRecord
//	m number 1 seq 0    a message: key, put time, delay, size, then its
//	                    contents, or only their group if size is over inlineBytes
//	m number 1 seq 1    its mark: deliveries, end of delay, lease deadline,
//	                    and then, unless all are zero: lease token, time of
//	                    the first delivery, flags, reason of the last failure
//	m number 2          the sequence number that no message has reached yet
//	m number 3 stream   the last position stored from another agent's outbox
//	m number 4 time key a keyed put, by its time (8 bytes) and idempotency key:
//	                    first sequence number, count, bitmap of those left out;
//	                    after a conversion also the tag and the number of their IDs
//	m number 5 seq      a run, by its first message: count, size of all, put time of
//	                    the first. It only sums up messages, and can be dropped
//	m number 9 key      a row of a replicated mailbox's: 'b' and a binding, or 's'
//	                    and the identity of an agent, for its latest puts' outcomes
//	p number seq        the rest of a larger message, or its first piece
//	p number seq piece  a further piece, from 1 (2 bytes): see pieces
//	t table key         a row of a Table
//	v shard 0           what this agent remembers of a shard's elections
//	v shard 1           the state of its copy of the shard
//	v shard 2 index     an entry of the shard's log (8 bytes): term, kind, data
//	ya                  a spare copy of the agent, for a salvage
//	ye seq              an era: its tag (see eras.go)
//	yr                  a random text that each restore or salvage replaces
//	yw                  the number of the last batch written without a sync
//	z                   the last commit: its number, agent time, wall time
//
// Mailbox numbers from 1<<39 up are replicated, and divided among the shards. Under
// a shard's first number, kind 2 is the highest number that it has issued, and
// kind 9 its own row, "plan". The data of an entry holds Pebble batches: see Batch.Encode.
//
// What is rewritten often sorts after the messages, next to the newest. Were it
// before them, each new table would span the backlog, and compactions rewrite it.
//
// Integers in values are varints, signed where the Go type is. Times are on the
// agent's clock (see clock.go), except inside a message's contents.
const (
	// inlineBytes keeps large bodies out of the range that start-up scans,
	// and spares small ones a second key.
	inlineBytes = 1024
	// pieceBytes keeps Pebble's blocks small. A compaction holds one from each of
	// its tables at once, and a block is at least one whole value.
	pieceBytes = 256 << 10
)

const (
	agentKey      = "a"
	commitKey     = "z"
	lastNumberKey = "n"

	mailboxPrefix  = 'm'
	contentsPrefix = 'p'
	tablePrefix    = 't'
	shardPrefix    = 'v'

	definitionKind = 0
	messageKind    = 1
	reservedKind   = 2
	streamKind     = 3
	keyedPutKind   = 4
	runKind        = 5
	rowKind        = 9

	shardVoteKind  = 0
	shardStateKind = 1
	shardEntryKind = 2

	storedSuffix = 0
	markSuffix   = 1

	numberLen     = 5
	seqLen        = 6
	timeLen       = 8
	kindAt        = 1 + numberLen
	messageKeyLen = kindAt + 1 + seqLen + 1
)

// Table is a set of rows that package routing keeps. It describes each row's
// value where it declares the type.
type Table byte

// The tables.
const (
	// Bindings: the key is a mailbox number (8 bytes), 'l' for a literal or 'p'
	// for a pattern, and the topic. The value is empty.
	Bindings Table = 'b'
	// Shared: cluster-wide definitions and pauses by key, as JSON.
	Shared Table = 's'
	// Peers: other agents by identity, as JSON.
	Peers Table = 'p'
	// Routes: the key is an agent's identity, a zero byte, and one of its
	// mailboxes or bindings. The value is empty.
	Routes Table = 'r'
	// Replication: this agent's member ID, the holders, and how far it has seen other agents get, as JSON.
	Replication Table = 'h'
	// Replicated: what this agent last heard of the replicated mailboxes. The key is a
	// name, a zero byte, and any binding. The value is MessagePack.
	Replicated Table = 'c'
)

func appendUint(b []byte, v uint64, width int) []byte {
	var full [8]byte
	binary.BigEndian.PutUint64(full[:], v)
	return append(b, full[8-width:]...)
}

func parseUint(b []byte) (v uint64) {
	for _, c := range b {
		v = v<<8 | uint64(c)
	}
	return v
}

func numberKey(b []byte, prefix byte, number uint64) []byte {
	return appendUint(append(b, prefix), number, numberLen)
}

func mailboxKey(b []byte, number uint64, kind byte) []byte {
	return append(numberKey(b, mailboxPrefix, number), kind)
}

func messageKey(b []byte, number, seq uint64, suffix byte) []byte {
	return append(appendUint(mailboxKey(b, number, messageKind), seq, seqLen), suffix)
}

// pieces is the number of records for the contents of a message that is not
// inline. Each but the last has up to pieceBytes, and the last has what is left.
// size is mailbox.Message.Size, which is therefore part of the format.
func pieces(size uint32) int { return 1 + int(size)/pieceBytes }

func contentsKey(b []byte, number, seq uint64, piece int) []byte {
	if b = appendUint(numberKey(b, contentsPrefix, number), seq, seqLen); piece > 0 {
		b = appendUint(b, uint64(piece), 2)
	}
	return b
}

func shardKey(b []byte, s Shard, kind byte) []byte { return append(b, shardPrefix, byte(s), kind) }

func parseShardStateKey(key []byte) (s Shard, ok bool) {
	if len(key) != 3 || key[0] != shardPrefix || key[1] >= Shards || key[2] != shardStateKind {
		return 0, false
	}
	return Shard(key[1]), true
}

func logEntryKey(b []byte, s Shard, index uint64) []byte {
	return binary.BigEndian.AppendUint64(shardKey(b, s, shardEntryKind), index)
}

func rowKey(b []byte, table Table, key string) []byte {
	return append(append(b, tablePrefix, byte(table)), key...)
}

type agentRecord struct {
	Identity string `json:"identity"`
	// Eras ascend by FirstSeq. They are the directory's first, and those that
	// format 1 added at each restore. Later ones have records of their own.
	Eras []era `json:"eras"`
}

// era gives a tag to the IDs of all messages from a sequence number on.
type era struct {
	Tag      uint64 `json:"tag"`
	FirstSeq uint64 `json:"first_seq"`
}

type commitRecord struct {
	number uint64
	now    mailbox.Time
	wall   int64 // Unix nanoseconds
}

func (c commitRecord) append(b []byte) []byte {
	return binary.AppendVarint(binary.AppendVarint(binary.AppendUvarint(b, c.number), int64(c.now)), c.wall)
}

func parseCommit(value []byte) (commitRecord, error) {
	p := parser{rest: value}
	c := commitRecord{p.uvarint(), p.time(), p.varint()}
	return c, p.end()
}

// Definition is a mailbox without its contents.
type Definition struct {
	Number   uint64
	Name     string
	Settings mailbox.Settings
}

// definitionRecord has its durations in nanoseconds.
type definitionRecord struct {
	Name     string         `json:"name"`
	Settings settingsRecord `json:"settings"`
}

// settingsRecord converts to and from mailbox.Settings, so a new setting does
// not compile until it has a stored name here.
type settingsRecord struct {
	Lease            *time.Duration    `json:"lease,omitempty"`
	Delay            time.Duration     `json:"delay,omitempty"`
	Retention        time.Duration     `json:"retention,omitempty"`
	MaxDeliveries    int               `json:"max_deliveries,omitempty"`
	DeadLetter       string            `json:"dead_letter,omitempty"`
	MaxMessages      *int64            `json:"max_messages,omitempty"`
	MaxBodyBytes     *int64            `json:"max_body_bytes,omitempty"`
	KeyRange         *mailbox.KeyRange `json:"key_range,omitempty"`
	Dedup            bool              `json:"dedup,omitempty"`
	Paused           bool              `json:"paused,omitempty"`
	DeleteWhenUnused *time.Duration    `json:"delete_when_unused,omitempty"`
	Ephemeral        bool              `json:"ephemeral,omitempty"`
	Transit          bool              `json:"transit,omitempty"`

	// These are new in format 2.
	IdempotencyWindow   *time.Duration `json:"idempotency_window,omitempty"`
	Metadata            string         `json:"metadata,omitempty"`
	Replicated          bool           `json:"replicated,omitempty"`
	IdempotencyPerGroup bool           `json:"idempotency_per_group,omitempty"`
}

func marshal[T agentRecord | definitionRecord](record T) []byte {
	value, err := json.Marshal(record)
	if err != nil {
		panic(err) // both types hold only strings, numbers and booleans
	}
	return value
}

func parseDefinition(number uint64, value []byte) (Definition, error) {
	var record definitionRecord
	err := json.Unmarshal(value, &record)
	return Definition{number, record.Name, mailbox.Settings(record.Settings)}, err
}

func appendStored(b []byte, m mailbox.Stored) []byte {
	b = binary.AppendVarint(b, m.Key)
	b = binary.AppendVarint(b, int64(m.At))
	b = binary.AppendVarint(b, int64(m.Due-m.At))
	return binary.AppendUvarint(b, uint64(m.Size))
}

func (p *parser) stored(seq uint64) mailbox.Stored {
	m := mailbox.Stored{Seq: seq, Key: p.varint(), At: p.time()}
	m.Due, m.Size = m.At+p.time(), uint32(p.uvarint())
	if len(p.rest) > 0 && p.rest[0] == groupTag {
		contents := parser{rest: p.rest[1:]} // The group stays in p, as the start of the contents.
		m.Group = contents.text()
		p.broken = p.broken || contents.broken
	}
	return m
}

// interruptedFlag is the one bit that a mark's flags have so far.
const interruptedFlag = 1

func appendMark(b []byte, m mailbox.Mark) []byte {
	b = binary.AppendUvarint(b, uint64(m.Deliveries))
	b = binary.AppendVarint(binary.AppendVarint(b, int64(m.Due)), int64(m.Deadline))
	if m == (mailbox.Mark{Seq: m.Seq, Deliveries: m.Deliveries, Due: m.Due, Deadline: m.Deadline}) {
		return b
	}
	var flags uint64
	if m.Interrupted {
		flags |= interruptedFlag
	}
	b = binary.AppendVarint(binary.AppendUvarint(b, m.Token), int64(m.FirstDelivered))
	return appendText(binary.AppendUvarint(b, flags), m.Reason)
}

func parseMark(seq uint64, value []byte) (mailbox.Mark, error) {
	p := parser{rest: value}
	m := mailbox.Mark{Seq: seq, Deliveries: uint32(p.uvarint()), Due: p.time(), Deadline: p.time()}
	if len(p.rest) > 0 {
		m.Token, m.FirstDelivered = p.uvarint(), p.time()
		m.Interrupted, m.Reason = p.uvarint()&interruptedFlag != 0, p.text()
	}
	return m, p.end()
}

// keyedPutKey sorts by time, so that keyed puts are written at one end of their
// range, and expire at the other.
func keyedPutKey(b []byte, number uint64, p mailbox.KeyedPut) []byte {
	return append(appendUint(mailboxKey(b, number, keyedPutKind), uint64(p.At), timeLen), p.Key...)
}

func appendKeyedPut(b []byte, p mailbox.KeyedPut) []byte {
	b = appendText(binary.AppendUvarint(binary.AppendUvarint(b, p.First), uint64(p.Count)), p.Skipped)
	if !p.Issuer.IsZero() {
		b = binary.AppendUvarint(binary.AppendUvarint(b, p.Issuer.Tag()), p.Issuer.Number())
	}
	return b
}

func parseKeyedPut(key, value []byte) (mailbox.KeyedPut, error) {
	timeAndKey := key[kindAt+1:]
	if len(timeAndKey) <= timeLen {
		return mailbox.KeyedPut{}, errMalformed
	}
	p := parser{rest: value}
	put := mailbox.KeyedPut{
		At: mailbox.Time(parseUint(timeAndKey[:timeLen])), Key: string(timeAndKey[timeLen:]),
		First: p.uvarint(), Count: int(uint32(p.uvarint())), Skipped: p.text(),
	}
	if len(p.rest) > 0 {
		put.Issuer = mailbox.NewID(p.uvarint(), p.uvarint(), 0)
	}
	return put, p.end()
}

func runKey(b []byte, number, first uint64) []byte {
	return appendUint(mailboxKey(b, number, runKind), first, seqLen)
}

func isRunKey(key []byte) bool {
	return len(key) == kindAt+1+seqLen && key[0] == mailboxPrefix && key[kindAt] == runKind
}

func appendRun(b []byte, run mailbox.Run) []byte {
	return binary.AppendVarint(binary.AppendVarint(binary.AppendUvarint(b, uint64(run.Count)), run.Bytes), int64(run.At))
}

func parseRun(key, value []byte) (mailbox.Run, error) {
	p := parser{rest: value}
	first, count := parseUint(key[kindAt+1:]), p.uvarint()
	if !isRunKey(key) || first == 0 || count == 0 || count > min(math.MaxInt32, maxSeq-first+1) {
		return mailbox.Run{}, errMalformed
	}
	run := mailbox.Run{First: first, Count: int(count), Bytes: p.varint(), At: p.time()}
	return run, p.end()
}

// A message's contents are its fields that are not zero, each behind its tag,
// and last the body, which runs to the end. Tags 1 to 9 are the textFields.
// Text is a length and the bytes; a time is Unix seconds, nanoseconds, and the
// zone's offset in seconds; a header is its kind, its name and its value; a
// Transit is twice Following, plus one for RefuseDuplicates, and then Copies.
const (
	bodyTag      = 0
	timestampTag = 16
	notBeforeTag = 17
	keyTag       = 18
	triesTag     = 19
	priorityTag  = 20
	headerTag    = 21
	transitTag   = 22

	// These are new in format 2, and each is followed by text.
	groupTag          = 23 // It comes before all other fields, so that a load finds it without them.
	idempotencyKeyTag = 24 // It follows the Transit that it is a part of.
	msgpackTag        = 25 // It follows the header that it is a part of.
)

func textFields(m *mailbox.Message) [9]*string {
	return [...]*string{
		&m.ContentType, &m.ContentEncoding, &m.CorrelationID, &m.ReplyTo, &m.Type, &m.UserID, &m.AppID, &m.Topic, &m.Label,
	}
}

// AppendMessage appends a message's contents, as they are stored and as agents
// send them to each other.
func AppendMessage(b []byte, m *mailbox.Message) []byte {
	return append(appendFields(appendOptional(b, groupTag, m.Group), m), m.Body...)
}

// MessageFormat returns the oldest format that can hold a message: 1 or 2.
// AppendMessage writes that format, and an agent that knows only an older one
// cannot parse the result.
func MessageFormat(m *mailbox.Message) int {
	if m.Group != "" || m.Transit != nil && m.Transit.IdempotencyKey != "" ||
		slices.ContainsFunc(m.Headers, func(h mailbox.Header) bool { return h.Msgpack != "" }) {
		return 2
	}
	return 1
}

// appendFields appends a message's contents from after the group to before the body's bytes.
func appendFields(b []byte, m *mailbox.Message) []byte {
	for i, field := range textFields(m) {
		b = appendOptional(b, byte(i+1), *field)
	}
	b = appendWallTime(b, timestampTag, m.Timestamp)
	b = appendWallTime(b, notBeforeTag, m.NotBefore)
	if m.Key != 0 {
		b = binary.AppendVarint(append(b, keyTag), m.Key)
	}
	if m.Tries != 0 {
		b = binary.AppendUvarint(append(b, triesTag), uint64(m.Tries))
	}
	if m.Priority != 0 {
		b = binary.AppendUvarint(append(b, priorityTag), uint64(m.Priority))
	}
	for _, h := range m.Headers {
		b = appendText(appendText(append(b, headerTag, byte(h.Kind)), h.Name), h.Value)
		b = appendOptional(b, msgpackTag, h.Msgpack)
	}
	if t := m.Transit; t != nil {
		n := 2 * uint64(t.Following)
		if t.RefuseDuplicates {
			n++
		}
		b = appendText(binary.AppendUvarint(append(b, transitTag), n), t.Copies)
		b = appendOptional(b, idempotencyKeyTag, t.IdempotencyKey)
	}
	return append(b, bodyTag)
}

// appendOptional appends a text behind its tag, unless it is empty.
func appendOptional(b []byte, tag byte, text string) []byte {
	if text == "" {
		return b
	}
	return appendText(append(b, tag), text)
}

func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

func appendWallTime(b []byte, tag byte, t time.Time) []byte {
	if t.IsZero() {
		return b
	}
	_, offset := t.Zone()
	b = binary.AppendVarint(append(b, tag), t.Unix())
	return binary.AppendVarint(binary.AppendVarint(b, int64(t.Nanosecond())), int64(offset))
}

// ParseMessage reads what AppendMessage wrote. The body is a part of contents.
func ParseMessage(contents []byte) (*mailbox.Message, error) {
	m := new(mailbox.Message)
	texts := textFields(m)
	for p := (parser{rest: contents}); ; {
		switch tag := p.uvarint(); {
		case p.broken:
			return nil, errMalformed
		case tag == bodyTag:
			m.Body = p.rest
			return m, nil
		case tag <= uint64(len(texts)):
			*texts[tag-1] = p.text()
		case tag == timestampTag:
			m.Timestamp = p.wallTime()
		case tag == notBeforeTag:
			m.NotBefore = p.wallTime()
		case tag == keyTag:
			m.Key = p.varint()
		case tag == triesTag:
			m.Tries = uint32(p.uvarint())
		case tag == priorityTag:
			m.Priority = uint8(p.uvarint())
		case tag == headerTag:
			kind := p.uvarint()
			if kind > math.MaxInt8 { // It is written as one byte, so this could not be read again.
				return nil, errMalformed
			}
			m.Headers = append(m.Headers, mailbox.Header{Kind: mailbox.HeaderKind(kind), Name: p.text(), Value: p.text()})
		case tag == transitTag:
			n := p.uvarint()
			m.Transit = &mailbox.Transit{Following: int(n / 2), RefuseDuplicates: n%2 == 1, Copies: p.text()}
		case tag == groupTag:
			m.Group = p.text()
		case tag == idempotencyKeyTag && m.Transit != nil:
			m.Transit.IdempotencyKey = p.text()
		case tag == msgpackTag && len(m.Headers) > 0:
			m.Headers[len(m.Headers)-1].Msgpack = p.text()
		default:
			return nil, errMalformed
		}
	}
}

var errMalformed = errors.New("malformed record")

// parser reads a value. After one bad read it is broken, and reads zeros.
type parser struct {
	rest   []byte
	broken bool
}

func (p *parser) skip(n int) {
	if n <= 0 {
		p.rest, p.broken = nil, true
		return
	}
	p.rest = p.rest[n:]
}

func (p *parser) uvarint() uint64 {
	v, n := binary.Uvarint(p.rest)
	p.skip(n)
	return v
}

func (p *parser) varint() int64 {
	v, n := binary.Varint(p.rest)
	p.skip(n)
	return v
}

func (p *parser) time() mailbox.Time { return mailbox.Time(p.varint()) }

// field reads a length and that many bytes, which it does not copy.
func (p *parser) field() []byte {
	field, n := protowire.ConsumeBytes(p.rest)
	p.skip(n)
	return field
}

func (p *parser) text() string { return string(p.field()) }

func (p *parser) wallTime() time.Time {
	t := time.Unix(p.varint(), p.varint()).UTC()
	if offset := p.varint(); offset != 0 {
		return t.In(time.FixedZone("", int(offset)))
	}
	return t
}

func (p *parser) end() error {
	if p.broken || len(p.rest) > 0 {
		return errMalformed
	}
	return nil
}

func parseNumber(value []byte) (uint64, error) {
	p := parser{rest: value}
	n := p.uvarint()
	return n, p.end()
}
