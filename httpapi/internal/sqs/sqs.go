// Package sqs serves Amazon SQS's API of 2012-11-05, in its JSON and Query forms.
// A queue is the mailbox of that name. What SQS knows of a queue and the model does
// not is kept in the mailbox's metadata, and the same of a message in its headers.
// The package imports web, routing, actors and mailbox.
package sqs

import (
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// Config is what the API needs. Only Router is required.
type Config struct {
	Router *routing.Router
	Log    *slog.Logger
	// PublicURL, unless nil, is how queue URLs begin.
	PublicURL *url.URL
}

// server is what outlasts a request.
type server struct {
	Config
	metadata metadataCache
	attempts attempts
	movers   movers
}

// Register has the mux pass SQS's requests to this package, and takes up the move
// tasks that were running when the agent stopped.
func Register(mux *web.Mux, config Config) {
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	s := &server{Config: config, movers: movers{router: config.Router, log: config.Log}}
	mux.SetClaim(web.Claim{Matches: mayBeSQS, Serve: s.serve, SendError: sendError})
	config.Router.Go(s.movers.resume)
}

// call is one request, once it has been read, and its reply.
type call struct {
	*web.Call
	server *server
	in     input
	out    reply
	// region is that of the request's signature. It matters only for ARNs.
	region string
	// taken is the messages in the reply, which go back if it cannot be written.
	taken []mailbox.Delivery
}

// action is one of the API's operations. Its function reads call.in and writes call.out.
type action struct {
	run       func(*call) error
	hasResult bool
}

const withResult, noResult = true, false

var actions = map[string]action{
	"CreateQueue":                  {createQueue, withResult},
	"GetQueueUrl":                  {getQueueURL, withResult},
	"ListQueues":                   {listQueues, withResult},
	"DeleteQueue":                  {deleteQueue, noResult},
	"PurgeQueue":                   {purgeQueue, noResult},
	"GetQueueAttributes":           {getQueueAttributes, withResult},
	"SetQueueAttributes":           {setQueueAttributes, noResult},
	"SendMessage":                  {sendMessage, withResult},
	"SendMessageBatch":             {sendMessageBatch, withResult},
	"ReceiveMessage":               {receiveMessage, withResult},
	"DeleteMessage":                {deleteMessage, noResult},
	"DeleteMessageBatch":           {deleteMessageBatch, withResult},
	"ChangeMessageVisibility":      {changeVisibility, noResult},
	"ChangeMessageVisibilityBatch": {changeVisibilityBatch, withResult},
	"TagQueue":                     {tagQueue, noResult},
	"UntagQueue":                   {untagQueue, noResult},
	"ListQueueTags":                {listQueueTags, withResult},
	"AddPermission":                {addPermission, noResult},
	"RemovePermission":             {removePermission, noResult},
	"ListDeadLetterSourceQueues":   {listDeadLetterSources, withResult},
	"StartMessageMoveTask":         {startMoveTask, withResult},
	"ListMessageMoveTasks":         {listMoveTasks, withResult},
	"CancelMessageMoveTask":        {cancelMoveTask, withResult},
}

func (s *server) serve(w *web.Call) error {
	c := &call{Call: w, server: s}
	defer c.closeSession()
	name, err := c.read()
	if err != nil {
		return err
	}
	action, known := actions[name]
	if !known {
		return unknownOperation.with("SQS has no action %.80q", name)
	}
	c.out.begin(isJSON(c.Request), name, action.hasResult)
	if err := action.run(c); err != nil {
		return err
	}
	body := c.out.end(newRequestID(c.Writer))
	if len(c.taken) > 0 {
		return c.Deliver(c.taken, c.out.contentType(), body)
	}
	return c.Send(http.StatusOK, c.out.contentType(), body)
}

func (c *call) closeSession() {
	if c.Session != nil {
		c.Session.Close()
	}
}

// consistsOf reports whether text has 1 to limit bytes, each an ASCII letter, a digit or one of extra.
func consistsOf(text string, limit int, extra string) bool {
	for _, b := range []byte(text) {
		if (b < 'a' || b > 'z') && (b < 'A' || b > 'Z') && (b < '0' || b > '9') && strings.IndexByte(extra, b) < 0 {
			return false
		}
	}
	return text != "" && len(text) <= limit
}

// isIdentifier reports whether text can name a standard queue, a batch's entry or a permission.
func isIdentifier(text string) bool { return consistsOf(text, 80, "_-") }

const identifierRule = "1 to 80 letters, digits, hyphens and underscores"
