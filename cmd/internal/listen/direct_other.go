//go:build !linux

package listen

import "net"

// directConn is the plain connection, beyond Linux.
type directConn struct{ *net.TCPConn }

func (c *directConn) init(tcp *net.TCPConn) { c.TCPConn = tcp }
