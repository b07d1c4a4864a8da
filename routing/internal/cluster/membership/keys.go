package membership

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"time"
)

// keys are derived from the cluster's one secret.
type keys struct {
	gossip []byte
	// tls is for both ends. Every agent has the same key pair, and accepts only
	// a peer that proves it has that pair too: there is no authority, no host
	// name and no expiry to go wrong.
	tls *tls.Config
}

var errWrongKey = errors.New("it has another cluster key")

func deriveKeys(secret []byte) (k keys, err error) {
	if k.gossip, err = hkdf.Key(sha256.New, secret, nil, "lyra gossip", 32); err != nil {
		return k, err
	}
	seed, err := hkdf.Key(sha256.New, secret, nil, "lyra transport", ed25519.SeedSize)
	if err != nil {
		return k, err
	}
	private := ed25519.NewKeyFromSeed(seed)
	public, _ := private.Public().(ed25519.PublicKey)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	k.tls = &tls.Config{
		MinVersion:         tls.VersionTLS13,
		Certificates:       []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // VerifyConnection does it
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return errWrongKey
			}
			return nil
		},
	}
	return k, err
}
