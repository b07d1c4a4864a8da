package main_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

var noError = agenttest.NoError

func tempFile(t testing.TB, name, contents string) string {
	path := filepath.Join(t.TempDir(), name)
	noError(t, os.WriteFile(path, []byte(contents), 0o600))
	return path
}

// wantOneLine runs an agent that must refuse to start.
func wantOneLine(t *testing.T, a *agenttest.Agent, want string) {
	t.Helper()
	if status, out := a.Run(); status == 0 || strings.Count(out, "\n") != 1 || !strings.Contains(out, want) {
		t.Errorf("status %d and %q; want a failure in one line, with %q", status, out, want)
	}
}

// testCertificate is self-signed, for 127.0.0.1.
func testCertificate(t *testing.T) (certificate tls.Certificate, certFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	noError(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	noError(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	noError(t, err)
	certFile = tempFile(t, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
	keyFile = tempFile(t, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})))
	certificate, err = tls.LoadX509KeyPair(certFile, keyFile)
	noError(t, err)
	return certificate, certFile, keyFile
}
