// Package protocol is what an agent says to a shard's leader, and what it hears
// back. Within one agent the values themselves are passed. Between agents they
// are MessagePack maps, whose keys never change, and in which an unknown key is ignored.
//
// An agent has one session with the leader of each shard. The leader serves a
// session's requests in order. When the session ends, the agent starts another
// and sends again all that had no answer, so every request must be safe to repeat.
package protocol

import (
	"errors"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
)

// Op is what a request asks for. The numbers never change.
type Op uint8

// The operations. Those from Put to Rebind mean what the methods of handle.Mailbox do.
const (
	// Attach starts a session with the leadership of Epoch. The whole Catalog follows.
	Attach Op = iota + 1
	// Heard says that the agent has the catalog on its disk, up to Version. It has no reply.
	Heard
	// Declare makes the mailbox Name, with Settings.
	Declare

	Put
	Take
	// Consume has Deliveries if it is sent again: the leases that the consumer still holds.
	Consume
	Settle
	Release
	Flush
	Stats
	Peek
	Waiters
	Purge
	Claim
	// Configure sets Settings if the mailbox still has Old. Otherwise the reply has those that it has.
	Configure
	Abandon
	Rebind

	// Move puts Messages to the mailbox Name in place of the claimed Deliveries of this one.
	Move
	// Proceed and Cancel answer a reply that has Room, for the request Call. Cancel also ends a take's wait. They have no reply.
	Proceed
	Cancel
	// Refill says that the consumer Call has passed on Bytes, and has received Parcels in all. It has no reply.
	Refill
	// Close ends the consumer Call. Deliveries, and the parcels after the first Parcels, go back uncounted.
	Close
	// Fetch reads one Piece of the message Seq.
	Fetch
	// Converted ends the wait that a Declare with Converting began.
	Converted
	// AdoptPositions gives the mailbox the Positions of a local one that it has replaced.
	AdoptPositions
	// SwapPlan sets the stored plan to Plan if it is OldPlan. The reply has the one that is then stored.
	SwapPlan
	// AdoptKeyedPuts gives the mailbox the KeyedPuts of a local one that it has replaced.
	AdoptKeyedPuts
	// ListInformed asks which agents have applied the whole catalog as it is now.
	ListInformed
	// KeepInUse is actors.Mailbox.KeepInUse.
	KeepInUse
)

// Request is a message to a shard's leader.
type Request struct {
	Op      Op          `msgpack:"o"`
	Shard   store.Shard `msgpack:"s"`
	Session uint64      `msgpack:"e"`
	// Number rises with each request of one agent's run to one shard. It is 0 if no reply is wanted.
	Number uint64 `msgpack:"n,omitempty"`
	// Mailbox is a number, so that a request never reaches a later mailbox of the same name.
	Mailbox uint64 `msgpack:"m,omitempty"`
	// Resent says that an earlier session may have carried the request out.
	Resent bool `msgpack:"r,omitempty"`

	Put    *PutArguments `msgpack:"p,omitempty"`
	Settle *Settlement   `msgpack:"a,omitempty"`
	Args   *Arguments    `msgpack:"x,omitempty"`
}

// PutArguments is actors.Put.
type PutArguments struct {
	Messages       Messages         `msgpack:"m"`
	SkipDuplicates bool             `msgpack:"d,omitempty"`
	IdempotencyKey string           `msgpack:"k,omitempty"`
	From           *actors.Position `msgpack:"f,omitempty"`
	Sender         string           `msgpack:"o,omitempty"`
	// Settled is a Number up to which none of this agent's puts and purges will be sent again.
	Settled    uint64 `msgpack:"s,omitempty"`
	Moved      bool   `msgpack:"v,omitempty"`
	Deliveries []int  `msgpack:"c,omitempty"`
}

// Settlement is mailbox.Settlement, with a sequence number for its ID.
type Settlement struct {
	Seq      uint64        `msgpack:"s"`
	Verb     mailbox.Verb  `msgpack:"v,omitempty"`
	For      time.Duration `msgpack:"f,omitempty"`
	Delivery int           `msgpack:"d,omitempty"`
	Token    uint64        `msgpack:"t,omitempty"`
	Reason   string        `msgpack:"r,omitempty"`
}

// Arguments is those of the operations that are less frequent. Each uses a few.
type Arguments struct {
	Epoch   holder.Epoch `msgpack:",omitempty"`
	Run     uint64       `msgpack:",omitempty"` // is new with each start of the agent
	Version uint64       `msgpack:",omitempty"`
	Settled uint64       `msgpack:",omitempty"` // for a Purge, as in PutArguments

	Name          string            `msgpack:",omitempty"`
	Settings, Old *mailbox.Settings `msgpack:",omitempty"`
	// Converting has other puts wait, for a few seconds at most, until the messages of a local mailbox are in.
	Converting bool               `msgpack:",omitempty"`
	Edit       *bindings.Edit     `msgpack:",omitempty"`
	Positions  map[string]uint64  `msgpack:",omitempty"`
	KeyedPuts  []mailbox.KeyedPut `msgpack:",omitempty"`

	Max         int            `msgpack:",omitempty"`
	Wait        time.Duration  `msgpack:",omitempty"`
	Lease       *time.Duration `msgpack:",omitempty"`
	Holder      mailbox.Holder `msgpack:",omitempty"`
	Who         string         `msgpack:",omitempty"`
	WholeGroups bool           `msgpack:",omitempty"`
	// Uncounted makes a Release or a Close count no delivery, because the agent is stopping.
	Uncounted bool `msgpack:",omitempty"`

	// Seq is the message to read or claim, or for a Peek or a Claim with Max, the one after which to begin.
	Seq        uint64     `msgpack:",omitempty"`
	Piece      int        `msgpack:",omitempty"`
	Call       uint64     `msgpack:",omitempty"`
	Bytes      int        `msgpack:",omitempty"`
	Parcels    uint64     `msgpack:",omitempty"`
	Messages   Messages   `msgpack:",omitempty"`
	Deliveries Deliveries `msgpack:",omitempty"`

	Plan, OldPlan []byte `msgpack:",omitempty"`
}

// Reply is a message from a shard's leader.
type Reply struct {
	Shard   store.Shard `msgpack:"s"`
	Session uint64      `msgpack:"e"`
	// Number is the request's, or 0 for Ended and Catalog.
	Number uint64   `msgpack:"n,omitempty"`
	Error  *Failure `msgpack:"f,omitempty"`

	IDs        IDs        `msgpack:"i,omitempty"`
	Deliveries Deliveries `msgpack:"d,omitempty"`
	// Parcel is set if Deliveries are a consumer's, and is their Size. More replies will follow.
	Parcel int `msgpack:"p,omitempty"`
	// Room is set if a take or a peek has that many bytes ready, and waits for Proceed.
	Room int `msgpack:"r,omitempty"`

	Results *Results `msgpack:"x,omitempty"`
}

// Results is those of the operations that are less frequent.
type Results struct {
	// Ended says that the session is over, or never began.
	Ended   bool     `msgpack:",omitempty"`
	Catalog *Catalog `msgpack:",omitempty"`

	// Changed says that a Declare made the mailbox, or a Rebind changed something.
	Changed  bool              `msgpack:",omitempty"`
	Settings *mailbox.Settings `msgpack:",omitempty"`
	Stats    *actors.Stats     `msgpack:",omitempty"`
	Waiters  []actors.Waiting  `msgpack:",omitempty"`
	// Count is the messages that were purged, or the pieces that follow a fetched one.
	Count int `msgpack:",omitempty"`
	// Data is a piece of a body, or a plan.
	Data []byte `msgpack:",omitempty"`
	// Informed is the identities that ListInformed asks for.
	Informed []string `msgpack:",omitempty"`
}

// Catalog tells of a shard's mailboxes and bindings. Every agent keeps a copy, so that finding one needs no round trip.
type Catalog struct {
	Version uint64
	// Whole says that Entries replace all that is known of the shard.
	Whole   bool `msgpack:",omitempty"`
	Entries []Entry
}

// Entry says that a mailbox is there with Settings, that it is bound to Filter, or that either is Gone.
type Entry struct {
	Name   string
	Number uint64
	// Settings is nil for a binding, and for a mailbox that is gone.
	Settings *mailbox.Settings `msgpack:",omitempty"`
	// Filter is a topics.Filter's Key, or empty for the mailbox itself.
	Filter string `msgpack:",omitempty"`
	Gone   bool   `msgpack:",omitempty"`
}

// Failure is an error on its way.
type Failure mailbox.Error

// The codes for the two errors of a put with a position, which are not mailbox.Codes.
const (
	storedBefore mailbox.Code = "stored before"
	outOfTurn    mailbox.Code = "out of turn"
)

// FailureOf returns nil for nil.
func FailureOf(err error) *Failure {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*mailbox.Error](err); ok {
		return (*Failure)(e)
	}
	switch {
	case errors.Is(err, actors.ErrStoredBefore):
		return &Failure{Code: storedBefore}
	case errors.Is(err, actors.ErrOutOfTurn):
		return &Failure{Code: outOfTurn}
	}
	return &Failure{Code: mailbox.CodeOf(err), Cause: err.Error()}
}

// Err undoes FailureOf.
func (f *Failure) Err() error {
	switch {
	case f == nil:
		return nil
	case f.Code == storedBefore:
		return actors.ErrStoredBefore
	case f.Code == outOfTurn:
		return actors.ErrOutOfTurn
	}
	return (*mailbox.Error)(f)
}
