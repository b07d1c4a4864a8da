package mailbox

import (
	"encoding/binary"
	"encoding/hex"
)

// ID names one message for ever: 40 bits of the agent's tag, 40 of the
// mailbox's number and 48 of sequence number. The zero ID names nothing.
type ID [16]byte

// NewID puts an ID together.
func NewID(tag, number, seq uint64) ID {
	var id ID
	binary.BigEndian.PutUint64(id[:8], tag<<24|number>>16)
	binary.BigEndian.PutUint64(id[8:], number<<48|seq)
	return id
}

// Tag is the random tag of the agent that issued the ID.
func (id ID) Tag() uint64 { return binary.BigEndian.Uint64(id[:8]) >> 24 }

// Number is the mailbox's number on that agent.
func (id ID) Number() uint64 { return binary.BigEndian.Uint64(id[2:10]) & (1<<40 - 1) }

// Seq is the message's place in the mailbox's order of arrival.
func (id ID) Seq() uint64 { return binary.BigEndian.Uint64(id[8:]) & (1<<48 - 1) }

// IsZero reports whether the ID names nothing.
func (id ID) IsZero() bool { return id == ID{} }

const idTextLen = 36

// idGroups are the byte ranges that the dashes of a UUID separate.
var idGroups = [...][2]int{{0, 4}, {4, 6}, {6, 8}, {8, 10}, {10, 16}}

// Append appends the ID to b, written like a UUID.
func (id ID) Append(b []byte) []byte {
	for i, g := range idGroups {
		if i > 0 {
			b = append(b, '-')
		}
		b = hex.AppendEncode(b, id[g[0]:g[1]])
	}
	return b
}

func (id ID) String() string { return string(id.Append(make([]byte, 0, idTextLen))) }

// MarshalText writes the ID like a UUID.
func (id ID) MarshalText() ([]byte, error) { return id.Append(nil), nil }

// UnmarshalText is ParseID for decoders.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

// ParseID reads what String wrote. Any other text names no message, so the
// error is ErrNoMessage.
func ParseID(text string) (ID, error) {
	var id ID
	ok := len(text) == idTextLen
	for i := 0; ok && i < len(idGroups); i++ {
		from, to := idGroups[i][0], idGroups[i][1]
		_, err := hex.Decode(id[from:to], []byte(text[2*from+i:2*to+i]))
		ok = err == nil && (i == 0 || text[2*from+i-1] == '-')
	}
	if !ok {
		return ID{}, ErrNoMessage.With("%.64q is not a message ID", text)
	}
	return id, nil
}
