// Package mailbox is the model under every protocol: messages, IDs, settings,
// errors, and the state machine of one mailbox.
//
// It has no goroutine, clock or I/O: time is an argument, and what must be
// written or delivered is a result. It imports nothing else of Lyra's.
package mailbox
