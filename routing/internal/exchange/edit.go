package exchange

import (
	"bytes"
	"encoding/json"

	"github.com/lyra-mq/lyra/mailbox"
)

// The methods in this file write to the shared map. What they change is durable
// after the store's next sync, and reaches the other agents by itself.

// Define creates or replaces an exchange. One that is stopped stays so, and one
// that is unchanged is not written again.
func (m *Manager) Define(id string, definition json.RawMessage) error {
	m.edits.Lock()
	defer m.edits.Unlock()
	return m.writeIfChanged(definedKind+id, definition)
}

// Create makes and starts an exchange. If the ID is free, it first calls prepare.
func (m *Manager) Create(id string, definition json.RawMessage, prepare func() error) error {
	m.edits.Lock()
	defer m.edits.Unlock()
	if m.exists(id) {
		return mailbox.ErrExists.With("there is an exchange %q", id)
	}
	if err := prepare(); err != nil {
		return err
	}
	if err := m.writeIfChanged(stoppedKind+id, nil); err != nil {
		return err
	}
	return m.write(definedKind+id, definition)
}

// SetStopped stops or starts an exchange. It always writes, so that it wins over
// an earlier change that has not arrived yet.
func (m *Manager) SetStopped(id string, stopped bool) error {
	m.edits.Lock()
	defer m.edits.Unlock()
	if !m.exists(id) {
		return NotFound(id)
	}
	var value json.RawMessage
	if stopped {
		value = json.RawMessage("true")
	}
	return m.write(stoppedKind+id, value)
}

// Delete deletes an exchange.
func (m *Manager) Delete(id string) error {
	m.edits.Lock()
	defer m.edits.Unlock()
	if !m.exists(id) {
		return NotFound(id)
	}
	if err := m.write(definedKind+id, nil); err != nil {
		return err
	}
	return m.writeIfChanged(stoppedKind+id, nil)
}

// NotFound is the error for an ID that no exchange has.
func NotFound(id string) error { return mailbox.ErrNotFound.With("there is no exchange %.255q", id) }

func (m *Manager) exists(id string) bool {
	return len(m.config.Shared.Get(keyPrefix+definedKind+id)) > 0
}

func (m *Manager) write(key string, value json.RawMessage) error {
	return m.config.Shared.Update(keyPrefix+key, func(json.RawMessage) (json.RawMessage, error) { return value, nil })
}

func (m *Manager) writeIfChanged(key string, value json.RawMessage) error {
	if bytes.Equal(m.config.Shared.Get(keyPrefix+key), value) {
		return nil
	}
	return m.write(key, value)
}
