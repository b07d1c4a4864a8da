package main

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/lyra-mq/lyra/routing"
)

const (
	minKeyBytes        = 16
	defaultClusterPort = "8476"
)

// clusterConfig returns nil for an agent that runs alone.
func (a *agent) clusterConfig() (*routing.ClusterConfig, error) {
	cfg := a.config
	if cfg.ClusterKeyFile == "" {
		return nil, nil
	}
	key, err := readKey(cfg.ClusterKeyFile)
	if err != nil {
		return nil, fmt.Errorf("-cluster-key-file: %w", err)
	}
	host, err := advertised(cfg.Advertise)
	if err != nil {
		return nil, fmt.Errorf("-advertise: %w", err)
	}
	c := &routing.ClusterConfig{
		Key: key, Gossip: netip.AddrPortFrom(host, uint16(cfg.ClusterPort)), Peer: netip.AddrPortFrom(host, uint16(cfg.PeerPort)),
	}
	for _, seed := range cfg.Join {
		if _, _, err := net.SplitHostPort(seed); err != nil {
			seed = net.JoinHostPort(seed, defaultClusterPort)
		}
		c.Join = append(c.Join, seed)
	}
	return c, nil
}

// readKey gives the same key for the same text, however an editor saved it.
// A key that is not text counts byte for byte.
func readKey(path string) ([]byte, error) {
	key, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), key); err == nil && utf8.Valid(text) {
		key = bytes.TrimSpace(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")))
	}
	if len(key) < minKeyBytes {
		return nil, fmt.Errorf("%s holds %d bytes, and a key needs %d or more; make one with lyra keygen", path, len(key), minKeyBytes)
	}
	return key, nil
}

func advertised(host string) (netip.Addr, error) {
	if host == "" {
		return privateAddress()
	}
	resolved, err := net.ResolveIPAddr("ip", host)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("%w; give an address without a port", err)
	}
	address, _ := netip.AddrFromSlice(resolved.IP)
	if address = address.Unmap(); address.IsUnspecified() {
		return address, fmt.Errorf("other agents cannot reach %s; give one address of this host", host)
	}
	return address, nil
}

func privateAddress() (netip.Addr, error) {
	addresses, err := net.InterfaceAddrs()
	if err != nil {
		return netip.Addr{}, err
	}
	for _, a := range addresses {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().IsPrivate() {
			return prefix.Addr(), nil
		}
	}
	return netip.Addr{}, fmt.Errorf("this host has no private address; give one, or 127.0.0.1 for a cluster on this host alone")
}
