//go:build !linux && !darwin && !windows

package agentapi

import (
	"errors"
	"time"
)

func limitRetransmission(uintptr, time.Duration) error { return errors.ErrUnsupported }
