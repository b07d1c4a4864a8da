package wire

import (
	"encoding/json"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// Keys is a set of the keys of a frame's map.
type Keys uint64

// The keys, in the order in which they are written.
const (
	Name Keys = 1 << iota
	User
	Password
	Settings
	Message
	Messages
	Topics
	Delays
	Everywhere
	MessageID
	MessageIDs
	Queued
	Delivery
	Max
	Count
	Duration
	Wait
	Delay
	Lease
	InFlight
	Code
	Error
	Features
	IdempotencyKey
	Reason
	After
	Copies
	Moved
	Left
	Codes
	Errors
)

var keyNames = [...]string{
	"Name", "User", "Password", "Settings", "Message", "Messages", "Topics", "Delays", "Everywhere",
	"MessageId", "MessageIds", "Queued", "Delivery", "Max", "Count", "Duration", "Wait", "Delay",
	"Lease", "InFlight", "Code", "Error", "Features", "IdempotencyKey", "Reason", "After", "Copies",
	"Moved", "Left", "Codes", "Errors",
}

// Fields is the map of any frame.
type Fields struct {
	// Has says which keys are written, or were read with a value other than nil.
	Has Keys

	Name, User, Password string
	// Settings is a map on the wire, and here the JSON that codec.PatchSettings reads.
	Settings json.RawMessage
	// Messages is also the key Message, which holds the first of them or nil.
	// The key Topics holds their topics.
	Messages []mailbox.Delivery
	// Format says how Messages are written.
	Format     codec.Format
	Delays     []time.Duration
	Everywhere bool
	// MessageID and Token are the key MessageID, which is a receipt unless Token is
	// zero. Like After, MessageID is zero for text that Lyra did not issue.
	MessageID, After mailbox.ID
	Token            uint64
	// The key MessageIDs is written from MessageIDs and then IDTexts. It is read
	// into IDTexts, since a client only passes them on.
	MessageIDs []mailbox.ID
	IDTexts    []string
	Queued     bool

	Delivery, Max, Count, InFlight int
	Copies, Moved, Left            int
	// Wait is also the key Duration.
	Wait, Delay, Lease time.Duration
	Code, Error        string
	// Codes and Errors have an entry for each message of a batch, empty if it succeeded.
	Codes, Errors []string

	Features               []Feature
	IdempotencyKey, Reason string
}
