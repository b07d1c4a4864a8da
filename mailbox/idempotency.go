package mailbox

// CheckIdempotencyKey reports why a put may not have this key. The empty key is no key.
func CheckIdempotencyKey(key string) error {
	if len(key) > maxNameBytes {
		return ErrInvalid.With("the idempotency key is %d bytes long; the limit is %d", len(key), maxNameBytes)
	}
	return nil
}
