package listen

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Certificate is a TLS certificate that follows its files. It keeps the last
// good pair while they are missing, half written or do not match.
type Certificate struct {
	log     *slog.Logger
	current atomic.Pointer[tls.Certificate]

	mu                sync.Mutex
	certFile, keyFile string
	seen              [sha256.Size]byte // of what the files last held, good or bad
}

// LoadCertificate reads a pair of PEM files.
func LoadCertificate(certFile, keyFile string, log *slog.Logger) (*Certificate, error) {
	c := &Certificate{log: log}
	return c, c.Reload(certFile, keyFile)
}

// Reload reads a pair of files, and follows them from now on if they are good.
func (c *Certificate) Reload(certFile, keyFile string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	files := readPair(certFile, keyFile)
	if err := c.use(files); err != nil {
		return err
	}
	c.certFile, c.keyFile, c.seen = certFile, keyFile, files.digest()
	return nil
}

// Files returns the paths of the files that it follows.
func (c *Certificate) Files() (certFile, keyFile string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.certFile, c.keyFile
}

// Config returns a server's configuration. Each handshake looks at the files,
// which costs far less than the handshake itself.
func (c *Certificate) Config() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		c.refresh()
		return c.current.Load(), nil
	}}
}

func (c *Certificate) refresh() {
	if !c.mu.TryLock() { // another handshake is looking, and a slow disk should hold up only that one
		return
	}
	defer c.mu.Unlock()
	files := readPair(c.certFile, c.keyFile)
	if files.digest() == c.seen {
		return
	}
	c.seen = files.digest()
	if err := c.use(files); err != nil {
		c.log.Warn("the certificate's files have changed, and the old certificate stays in use", "error", err)
	}
}

func (c *Certificate) use(files pair) error {
	if files.err != nil {
		return files.err
	}
	next, err := tls.X509KeyPair(files.cert, files.key)
	if err != nil {
		return err
	}
	old, expires := c.current.Load(), next.Leaf.NotAfter
	if old != nil && time.Now().After(expires) && expires.Before(old.Leaf.NotAfter) {
		return fmt.Errorf("the new certificate expired on %s", expires.Format(time.DateOnly))
	}
	c.current.Store(&next)
	if old != nil && !old.Leaf.Equal(next.Leaf) {
		c.log.Info("loaded a new certificate", "expires", expires)
	}
	return nil
}

// pair is the contents of the two files.
type pair struct {
	cert, key []byte
	err       error
}

func readPair(certFile, keyFile string) pair {
	cert, certErr := os.ReadFile(certFile)
	key, keyErr := os.ReadFile(keyFile)
	return pair{cert, key, errors.Join(certErr, keyErr)}
}

func (p pair) digest() [sha256.Size]byte { return sha256.Sum256(slices.Concat(p.cert, p.key)) }
