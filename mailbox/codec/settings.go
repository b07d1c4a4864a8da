package codec

import (
	"encoding/json"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// Settings is the JSON object in which a mailbox's settings are shown. Those
// that are not set are left out, but for the lease.
type Settings struct {
	Lease            string    `json:"lease"`
	Delay            string    `json:"delay,omitempty"`
	Retention        string    `json:"retention,omitempty"`
	MaxDeliveries    int       `json:"max_deliveries,omitempty"`
	DeadLetter       string    `json:"dead_letter,omitempty"`
	MaxMessages      *int64    `json:"max_messages,omitempty"`
	MaxBodyBytes     *int64    `json:"max_body_bytes,omitempty"`
	KeyRange         *KeyRange `json:"key_range,omitempty"`
	Dedup            bool      `json:"dedup"`
	Paused           bool      `json:"paused"`
	DeleteWhenUnused string    `json:"delete_when_unused,omitempty"`

	IdempotencyWindow string `json:"idempotency_window,omitempty"`
	Replicated        bool   `json:"replicated,omitempty"`
}

// KeyRange is mailbox.KeyRange in JSON.
type KeyRange struct {
	Min int64 `json:"min"`
	Max int64 `json:"max"`
}

// ShowSettings returns the JSON form of settings.
func ShowSettings(s mailbox.Settings) Settings {
	shown := Settings{
		Lease: s.LeaseOrDefault().String(), MaxDeliveries: s.MaxDeliveries, DeadLetter: s.DeadLetter,
		MaxMessages: s.MaxMessages, MaxBodyBytes: s.MaxBodyBytes, KeyRange: (*KeyRange)(s.KeyRange),
		Dedup: s.Dedup, Paused: s.Paused, Replicated: s.Replicated,
	}
	if s.Delay > 0 {
		shown.Delay = s.Delay.String()
	}
	if s.Retention > 0 {
		shown.Retention = s.Retention.String()
	}
	if s.DeleteWhenUnused != nil {
		shown.DeleteWhenUnused = s.DeleteWhenUnused.String()
	}
	if s.IdempotencyWindow != nil {
		shown.IdempotencyWindow = s.IdempotencyWindow.String()
	}
	return shown
}

// maxSettingsBytes is many times what all settings take.
const maxSettingsBytes = 16 << 10

// PatchSettings applies a JSON object to settings: a member sets its setting,
// null clears it, and those not named stay. After an error they are half changed.
func PatchSettings(s *mailbox.Settings, data []byte) error {
	if len(data) > maxSettingsBytes {
		return mailbox.ErrTooLarge.With("settings take at most %d bytes", maxSettingsBytes)
	}
	object, err := parseJSON(data)
	if err != nil {
		return err
	}
	var names seen
	return object.members("settings", func(name string, value jsonValue) error {
		if err := names.add(name); err != nil {
			return err
		}
		return patchSetting(s, name, value)
	})
}

func patchSetting(s *mailbox.Settings, name string, value jsonValue) error {
	const whole, flag = "a whole number", "true or false"
	switch name {
	case "lease":
		return setOptionalDuration(&s.Lease, name, value)
	case "delete_when_unused":
		return setOptionalDuration(&s.DeleteWhenUnused, name, value)
	case "idempotency_window":
		return setOptionalDuration(&s.IdempotencyWindow, name, value)
	case "delay":
		return setDuration(&s.Delay, name, value)
	case "retention":
		return setDuration(&s.Retention, name, value)
	case "max_deliveries":
		return setValue(&s.MaxDeliveries, name, value, whole)
	case "dead_letter":
		return setValue(&s.DeadLetter, name, value, "a mailbox name")
	case "max_messages":
		return setValue(&s.MaxMessages, name, value, whole)
	case "max_body_bytes":
		return setValue(&s.MaxBodyBytes, name, value, whole)
	case "dedup":
		return setValue(&s.Dedup, name, value, flag)
	case "paused":
		return setValue(&s.Paused, name, value, flag)
	case "replicated":
		return setValue(&s.Replicated, name, value, flag)
	case "key_range":
		return setKeyRange(s, value)
	}
	return invalid("unknown setting %.64q", name)
}

// setValue decodes into a fresh value, because what a setting points to is shared.
func setValue[T any](setting *T, name string, value jsonValue, want string) error {
	var fresh T
	if json.Unmarshal(value, &fresh) != nil {
		return invalid("%s must be %s", name, want)
	}
	*setting = fresh
	return nil
}

func setDuration(setting *time.Duration, name string, value jsonValue) (err error) {
	if *setting = 0; !value.isNull() {
		text := []byte(value) // a number
		if value.isString() {
			text = value.text()
		}
		*setting, err = ParseDuration(name, string(text))
	}
	return err
}

func setOptionalDuration(setting **time.Duration, name string, value jsonValue) error {
	if *setting = nil; value.isNull() {
		return nil
	}
	*setting = new(time.Duration)
	return setDuration(*setting, name, value)
}

func setKeyRange(s *mailbox.Settings, value jsonValue) error {
	if s.KeyRange = nil; value.isNull() {
		return nil
	}
	malformed := invalid(`key_range must be like {"min": 0, "max": 9} or [0, 9]`)
	var ends []*int64
	if value[0] == '{' {
		var named map[string]*int64
		if json.Unmarshal(value, &named) != nil || len(named) != 2 {
			return malformed
		}
		ends = []*int64{named["min"], named["max"]}
	} else if json.Unmarshal(value, &ends) != nil {
		return malformed
	}
	if len(ends) != 2 || ends[0] == nil || ends[1] == nil {
		return malformed
	}
	s.KeyRange = &mailbox.KeyRange{Min: *ends[0], Max: *ends[1]}
	return nil
}
