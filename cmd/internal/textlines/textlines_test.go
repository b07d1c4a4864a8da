package textlines

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func readAll(input io.Reader, enc Encoding) string {
	var got []string
	for line, err := range Read(input, enc, 1, 10_000) {
		if err != nil {
			got = append(got, err.Error())
		} else {
			got = append(got, fmt.Sprintf("%d=%s", line.Number, line.Text))
		}
	}
	return strings.Join(got, "|")
}

func TestRead(t *testing.T) {
	long := strings.Repeat("x", 10_000)
	for _, c := range []struct{ name, encoding, input, want string }{
		{"nothing", "utf-8", "", ""},
		{"only a mark", "utf-8", "\xff\xfe", ""},
		{"every ending", "utf-8", "a\nb\r\nc\rd", "1=a|2=b|3=c|4=d"},
		{"empty lines count", "utf-8", "\n\r\n\r\ra\n\n", "5=a"},
		{"spaces stay", "utf-8", " a\t\n \n", "1= a\t|2= "},
		{"joined files", "utf-8", "\uFEFFa\r\n\uFEFFb\r\n\x1a", "1=a|2=b"},
		{"UTF-16LE", "utf-8", "\xff\xfe\n\x01\r\x00\n\x00\x3d\xd8\x00\xde", "1=Ċ|2=😀"},
		{"UTF-16BE", "utf-8", "\xfe\xff\x00a\x00\n\x00\xe9", "1=a|2=é"},
		{"UTF-32LE", "utf-8", "\xff\xfe\x00\x00a\x00\x00\x00", "1=a"},
		{"UTF-32BE", "utf-8", "\x00\x00\xfe\xff\x00\x00\x00a", "1=a"},
		{"named UTF-16", "utf-16le", "a\x00\n\x00b\x00", "1=a|2=b"},
		{"code page", "latin1", "caf\xe9 \x80", "1=café €"},
		{"a mark wins", "latin1", "\uFEFFcafé", "1=café"},
		{"raw", "raw", "\xff\xfe\x00\r\n\n\x1a", "1=\xff\xfe\x00\r|3=\x1a"},
		{"longest", "utf-8", long + "\r\nb", "1=" + long + "|2=b"},

		{"too long", "utf-8", "a\n" + long + "x\nb", "1=a|line 2: it is over 10000 bytes long"},
		{"unnamed code page", "utf-8", "a\n\xe9\nb", `1=a|line 2: "\xe9" is not UTF-8…`},
		{"unnamed UTF-16", "utf-8", "a\x00\n\x00", "line 1: it holds a zero byte…"},
		{"cut UTF-16", "utf-8", "\xff\xfea\x00\n\x00b", "1=a|line 2: \"\uFFFD\" is not valid UTF-16…"},
	} {
		enc, err := ParseEncoding(c.encoding)
		if err != nil {
			t.Fatal(err)
		}
		for _, input := range []io.Reader{strings.NewReader(c.input), iotest.OneByteReader(strings.NewReader(c.input))} {
			got := readAll(input, enc)
			if start, partial := strings.CutSuffix(c.want, "…"); got != c.want && (!partial || !strings.HasPrefix(got, start)) {
				t.Errorf("%s: got %.100q, want %.100q", c.name, got, c.want)
			}
		}
	}
}

func TestFailedReadMakesNoLine(t *testing.T) {
	input := io.MultiReader(strings.NewReader("whole\nhal"), iotest.ErrReader(errors.New("I/O error")))
	if got, want := readAll(input, Encoding{}), "1=whole|line 2: I/O error"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
