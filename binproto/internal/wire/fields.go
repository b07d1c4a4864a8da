package wire

import (
	"encoding/json"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// Keys is a set of the keys of a frame's map.
type Keys uint32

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
)

var keyNames = [...]string{
	"Name", "User", "Password", "Settings", "Message", "Messages", "Topics", "Delays", "Everywhere",
	"MessageId", "MessageIds", "Queued", "Delivery", "Max", "Count", "Duration", "Wait", "Delay",
	"Lease", "InFlight", "Code", "Error",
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
	Messages   []mailbox.Delivery
	Delays     []time.Duration
	Everywhere bool
	// MessageID is zero for text that is not one of Lyra's IDs.
	MessageID mailbox.ID
	// The key MessageIDs is written from MessageIDs, and read into IDTexts: a
	// client only passes them on.
	MessageIDs []mailbox.ID
	IDTexts    []string
	Queued     bool

	Delivery, Max, Count, InFlight int
	// Wait is also the key Duration.
	Wait, Delay, Lease time.Duration
	Code, Error        string
}
