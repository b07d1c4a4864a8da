// Package textlines reads the lines of a text file as people save it, and
// gives them in UTF-8. It refuses what it would have to guess at.
package textlines

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Line is a line that is not empty, without its ending.
type Line struct {
	// Number counts from 1, and counts empty lines too, as an editor does.
	Number int
	Text   []byte
}

// Encoding is how to read a file that has no byte-order mark. The zero value is UTF-8.
type Encoding struct {
	name    string
	charset encoding.Encoding // nil if there is nothing to convert
}

// raw takes bytes as they are: only LF ends a line, and nothing is checked.
var raw = Encoding{name: "raw"}

// ParseEncoding takes "raw", or a name that browsers know, such as windows-1252.
func ParseEncoding(name string) (Encoding, error) {
	if name == raw.name {
		return raw, nil
	}
	charset, err := htmlindex.Get(name)
	switch {
	case err != nil || charset == encoding.Replacement:
		return Encoding{}, errors.New("want an encoding such as utf-8, utf-16le, windows-1252 or shift_jis, or raw")
	case charset == unicode.UTF8:
		return Encoding{}, nil
	}
	return Encoding{name, charset}, nil
}

const (
	utf8Mark = "\uFEFF"
	// endOfFile is the Ctrl-Z with which some Windows tools end a file.
	endOfFile = "\x1a"
)

// marks lists the byte-order marks. UTF-32 is first, because its little-endian mark begins with UTF-16's.
var marks = []struct {
	bytes string
	Encoding
}{
	{"\xff\xfe\x00\x00", Encoding{"UTF-32", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)}},
	{"\x00\x00\xfe\xff", Encoding{"UTF-32", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)}},
	{"\xff\xfe", Encoding{"UTF-16", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)}},
	{"\xfe\xff", Encoding{"UTF-16", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)}},
	{utf8Mark, Encoding{}},
}

// detectEncoding returns the encoding that a byte-order mark names, or else fallback.
// It waits for no byte that it does not need: the input may be a slow pipe.
func detectEncoding(r *bufio.Reader, fallback Encoding) Encoding {
	for _, mark := range marks {
		for n := 1; ; n++ {
			if head, _ := r.Peek(n); string(head) != mark.bytes[:n] {
				break
			}
			if n == len(mark.bytes) {
				return mark.Encoding
			}
		}
	}
	return fallback
}

// Read yields each line as soon as it ends, or one error and no more. A line
// may have up to maxBytes. The lines before number first are passed over
// unchecked, so that a reader can go on after a damaged one.
func Read(input io.Reader, enc Encoding, first, maxBytes int) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		s := splitter{input: bufio.NewReader(&stickyErrorReader{input: input}), maxBytes: maxBytes, endings: "\n"}
		if enc != raw {
			enc, s.endings = detectEncoding(s.input, enc), "\r\n"
		}
		if enc.charset != nil {
			s.input = bufio.NewReader(enc.charset.NewDecoder().Reader(s.input))
		}
		for number, last := 1, false; !last; number++ {
			text, err := s.next()
			if last = errors.Is(err, io.EOF); last || err == nil {
				if number < first {
					continue
				}
				text, err = enc.clean(text, last)
			}
			if err != nil {
				yield(Line{Number: number}, fmt.Errorf("line %d: %w", number, err))
				return
			}
			if len(text) > 0 && !yield(Line{number, text}, nil) {
				return
			}
		}
	}
}

func (e Encoding) clean(text []byte, last bool) ([]byte, error) {
	if e == raw {
		return text, nil
	}
	text = bytes.TrimPrefix(text, []byte(utf8Mark)) // on any line, since files get joined
	if last {
		text = bytes.TrimSuffix(text, []byte(endOfFile))
	}
	switch {
	case bytes.IndexByte(text, 0) >= 0:
		return nil, errors.New("it holds a zero byte; for UTF-16 without a byte-order mark say --encoding utf-16le or utf-16be, and for binary data --encoding raw")
	case e.charset != nil && bytes.ContainsRune(text, utf8.RuneError): // A decoder reports damage only by this character.
		return nil, fmt.Errorf("%.40q is not valid %s; the file is damaged, or in another encoding", text, e.name)
	case !utf8.Valid(text):
		return nil, fmt.Errorf("%.40q is not UTF-8; name the file's encoding, as in --encoding windows-1252, or say --encoding raw", text)
	}
	return text, nil
}

// stickyErrorReader repeats an input's first error, which bufio reports only once.
type stickyErrorReader struct {
	input io.Reader
	err   error
}

func (s *stickyErrorReader) Read(p []byte) (n int, _ error) {
	if s.err == nil {
		n, s.err = s.input.Read(p)
	}
	return n, s.err
}

// splitter cuts its input into lines. It differs from bufio.Scanner in that a failed read does not make a
// line of what came before it, and in that a long line takes linear time.
type splitter struct {
	input    *bufio.Reader
	endings  string
	maxBytes int
	afterCR  bool
}

// next returns the last line together with io.EOF.
func (s *splitter) next() (line []byte, _ error) {
	for {
		if _, err := s.input.Peek(1); err != nil {
			return line, err
		}
		chunk, _ := s.input.Peek(s.input.Buffered())
		end := bytes.IndexAny(chunk, s.endings)
		restOfCRLF := s.afterCR && chunk[0] == '\n'
		s.afterCR = end >= 0 && chunk[end] == '\r'
		if end < 0 {
			line = append(line, chunk...)
		} else {
			line, chunk = append(line, chunk[:end]...), chunk[:end+1]
		}
		_, _ = s.input.Discard(len(chunk))
		if len(line) > s.maxBytes {
			return nil, fmt.Errorf("it is over %d bytes long", s.maxBytes)
		}
		if end >= 0 && !restOfCRLF {
			return line, nil
		}
	}
}
