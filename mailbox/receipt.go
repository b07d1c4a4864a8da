package mailbox

import (
	"encoding/binary"
	"encoding/hex"
)

// receiptBytes is the size of a receipt before it is written in hexadecimal:
// the message's ID, and then the lease's token.
const receiptBytes = len(ID{}) + 8

// Receipt returns the text that names this one lease of the message. It is
// opaque and safe in a URL. It is empty if there is no lease, as in a peek.
func (d Delivery) Receipt() string {
	if d.Token == 0 {
		return ""
	}
	var raw [receiptBytes]byte
	binary.BigEndian.PutUint64(raw[copy(raw[:], d.ID[:]):], d.Token)
	return hex.EncodeToString(raw[:])
}

// ParseReceipt reads what Delivery.Receipt wrote, or a plain ID, whose token
// is 0. Any other text names no message, so the error is ErrNoMessage.
func ParseReceipt(text string) (id ID, token uint64, err error) {
	if len(text) == hex.EncodedLen(receiptBytes) {
		var raw [receiptBytes]byte
		_, err := hex.Decode(raw[:], []byte(text))
		if token = binary.BigEndian.Uint64(raw[len(id):]); err == nil && token != 0 {
			return ID(raw[:]), token, nil
		}
	}
	id, err = ParseID(text)
	return id, 0, err
}

// SeedTokens sets where the tokens of leases start counting. Nothing about
// tokens is synced before a take is answered, so the caller must give each State
// a random seed. A receipt from before a crash, or from another host that held
// the same records, then matches a later lease with a chance of 1 in 2^64.
func (s *State) SeedTokens(seed uint64) { s.leases.lastToken = seed }

// newToken returns the token for a new lease. It is never 0, which means no token.
func (ls *leases) newToken() uint64 {
	ls.lastToken = max(ls.lastToken+1, 1)
	return ls.lastToken
}
