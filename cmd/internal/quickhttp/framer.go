package quickhttp

import (
	"bytes"
	"strconv"
)

// framer follows where requests begin and end in a stream that net/http parses.
// It refuses nothing. At anything unusual it gives up and passes the rest on
// untouched, so it never takes a byte out of a body: FuzzFramer holds it to that.
type framer struct {
	state framerState
	line  []byte // the start of the current line
	left  uint64 // of the body or chunk
	head  headFacts
}

type framerState int

const (
	betweenRequests framerState = iota
	inHead
	inBody
	inChunkSize
	inChunk
	afterChunk
	inTrailer
	gaveUp
)

// headFacts is what a head has said so far about its body.
type headFacts struct {
	started, http11    bool
	hasLength, chunked bool
	unusual            bool
}

// maxLine is how much of a line the framer keeps.
const maxLine = 8 << 10

// filter removes the empty lines before requests from the next bytes of the
// stream, in place, and returns how many bytes are left.
func (f *framer) filter(data []byte) int {
	for at := 0; at < len(data); {
		switch rest := data[at:]; f.state {
		case gaveUp:
			return len(data)
		case betweenRequests:
			request := bytes.TrimLeft(rest, "\r\n")
			if len(request) < len(rest) {
				data = append(data[:at], request...)
			}
			if len(request) > 0 {
				f.state, f.head, f.left = inHead, headFacts{}, 0
			}
		case inBody, inChunk:
			at += f.skip(len(rest))
		default:
			part, _, ended := bytes.Cut(rest, []byte("\n"))
			f.line = append(f.line, part[:min(len(part), maxLine-len(f.line))]...)
			if at += len(part); ended {
				f.state = f.afterLine(bytes.TrimSuffix(f.line, []byte("\r")), len(f.line) < maxLine)
				f.line = f.line[:0]
				at++
			}
		}
	}
	return len(data)
}

// skip passes over up to so many bytes of a body or chunk, and returns how many.
func (f *framer) skip(available int) int {
	n := min(uint64(available), f.left)
	if f.left -= n; f.left == 0 && f.state == inBody {
		f.state = betweenRequests
	} else if f.left == 0 {
		f.state = afterChunk
	}
	return int(n)
}

// afterLine returns the state that follows a line. whole is false if it was cut off.
func (f *framer) afterLine(line []byte, whole bool) framerState {
	switch empty := len(line) == 0; {
	case f.state == inHead && empty:
		return f.afterHead()
	case f.state == inHead:
		f.headLine(line, whole)
		return inHead
	case f.state == inChunkSize:
		return f.afterChunkSize(line)
	case f.state == afterChunk && empty:
		return inChunkSize
	case f.state == inTrailer && empty:
		return betweenRequests
	case f.state == inTrailer:
		return inTrailer
	}
	return gaveUp
}

func (f *framer) headLine(line []byte, whole bool) {
	h := &f.head
	name, value, _ := bytes.Cut(line, []byte(":"))
	value = bytes.Trim(value, " \t")
	switch {
	case !h.started:
		h.started, h.http11 = true, whole && bytes.HasSuffix(line, []byte(" HTTP/1.1"))
	case line[0] == ' ' || line[0] == '\t': // it continues the line before
		h.unusual = true
	case isName(name, "Content-Length"):
		length, err := strconv.ParseUint(string(value), 10, 63)
		h.unusual = h.unusual || h.hasLength || err != nil || !whole
		h.hasLength, f.left = true, length
	case isName(name, "Transfer-Encoding"):
		h.unusual = h.unusual || h.chunked || !h.http11 || !isName(value, "chunked") || !whole
		h.chunked = true
	}
}

// isName compares ASCII without case. Other text that folds to it is longer.
func isName(text []byte, name string) bool {
	return len(text) == len(name) && bytes.EqualFold(text, []byte(name))
}

func (f *framer) afterHead() framerState {
	switch h := f.head; {
	case h.unusual || h.chunked && h.hasLength:
		return gaveUp
	case h.chunked:
		return inChunkSize
	case f.left > 0:
		return inBody
	}
	return betweenRequests
}

func (f *framer) afterChunkSize(line []byte) framerState {
	digits, _, _ := bytes.Cut(line, []byte(";"))
	size, err := strconv.ParseUint(string(digits), 16, 63)
	if f.left = size; err != nil {
		return gaveUp
	} else if size == 0 {
		return inTrailer
	}
	return inChunk
}
