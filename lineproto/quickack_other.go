//go:build !linux

package lineproto

import "net"

// quickAck does nothing, since only Linux has TCP_QUICKACK.
func quickAck(net.Conn) {}
