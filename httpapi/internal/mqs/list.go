package mqs

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"regexp"
	"strconv"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
)

const defaultPage = 1000

func list(c *web.Call) error {
	names := c.Session.List(false)
	h := c.Writer.Header()
	h.Set("Accept-Ranges", "queues")
	h.Set("Content-Range", fmt.Sprintf("queues */%d", len(names)))
	from, to, err := page(c, int64(len(names)))
	if err != nil {
		return err
	}
	if from < to {
		h.Set("Content-Range", fmt.Sprintf("queues %d-%d/%d", from, to-1, len(names)))
	}
	reply := struct {
		Queues []queue `json:"queues"`
		Total  int     `json:"total"`
	}{[]queue{}, len(names)}
	for _, name := range names[from:to] {
		if settings, err := c.Session.Settings(name); err == nil { // unless it has just been deleted
			reply.Queues = append(reply.Queues, newQueue(name, settings))
		}
	}
	body, err := json.Marshal(reply)
	if err != nil {
		return err
	}
	return c.Send(http.StatusOK, "application/json; encoding=utf-8", append(body, '\n'))
}

// rangePattern matches a Range header. The unit "users" is in mqs's own example.
var rangePattern = regexp.MustCompile(`^(?i:queues|users)=(\d+)-(\d*)$`)

// page returns the bounds of a slice of the list.
func page(c *web.Call, total int64) (from, to int64, err error) {
	text := c.Request.Header.Get("Range")
	if text == "" {
		offset, offsetErr := c.Int("offset", 0, 0, math.MaxInt64)
		limit, limitErr := c.Int("limit", defaultPage, 0, math.MaxInt64)
		from = min(offset, total)
		return from, from + min(limit, total-from), cmp.Or(offsetErr, limitErr)
	}
	refuse := func(why string) (int64, int64, error) {
		return 0, 0, web.WithStatus(http.StatusRequestedRangeNotSatisfiable, mailbox.ErrInvalid.With("Range %.64q %s", text, why))
	}
	ends := rangePattern.FindStringSubmatch(text)
	if ends == nil {
		return refuse("is not like queues=0-9")
	}
	// Digits fail to parse only by overflow, which gives the largest number.
	first, _ := strconv.ParseInt(ends[1], 10, 64)
	last := int64(math.MaxInt64)
	if ends[2] != "" {
		last, _ = strconv.ParseInt(ends[2], 10, 64)
	}
	switch {
	case last < first:
		return refuse("ends before it starts")
	case first > 0 && first >= total: // the first page of an empty list is that list
		return refuse(fmt.Sprintf("starts past the %d queues", total))
	}
	return first, min(last, total-1) + 1, nil
}
