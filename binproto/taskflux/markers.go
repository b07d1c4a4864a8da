package taskflux

// The first byte of a packet from the client.
const (
	authorizePacket = 'A'
	versionPacket   = 'B'
	commandPacket   = 'C'
	metadataPacket  = 'M'
	ackPacket       = 'K' // what the released client sends
	manualAckPacket = 'Q' // what its manual says
	nackPacket      = 'N'
)

// The second byte of an authorizePacket.
const (
	noCredentials = 'N'
	withPassword  = 'P'
)

// The second byte of a commandPacket.
const (
	enqueueCommand = 'E'
	dequeueCommand = 'D'
	countCommand   = 'C'
	createCommand  = 'Q'
	deleteCommand  = 'R'
	listCommand    = 'L'
)

// The first byte of a packet from the server.
const (
	authorizedPacket = 'a'
	acceptedPacket   = 'b'
	responsePacket   = 'c'
	okPacket         = 'k'
	faultPacket      = 'e'
	clusterPacket    = 'm'
)

// The second byte of a responsePacket.
const (
	dequeueResponse     = 'd'
	countResponse       = 'c'
	listResponse        = 'l'
	errorResponse       = 'x'
	dotNetErrorResponse = 'e'
	policyResponse      = 'p'
)
