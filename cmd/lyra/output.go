package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
	"golang.org/x/text/width"
)

// escapeControls writes as an escape whatever a terminal might obey instead of
// showing: control characters, marks that reorder text, and bytes that are not UTF-8.
func escapeControls(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			b.WriteString(text[:size])
		} else {
			quoted := strconv.Quote(text[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[size:]
	}
	return b.String()
}

// warn writes one line to standard error.
func warn(text string) { fmt.Fprintln(os.Stderr, "lyra: "+escapeControls(text)) }

// printLine writes one line to standard output.
func printLine(text string) error {
	_, err := fmt.Println(escapeControls(text))
	return err
}

// jsonLine ends compact JSON with a line break, and escapes what escapeControls
// would. Such characters can stand only in its strings.
func jsonLine(text []byte) []byte {
	line := make([]byte, 0, len(text)+1)
	for _, r := range string(text) {
		if unicode.IsGraphic(r) {
			line = utf8.AppendRune(line, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	return append(line, '\n')
}

func printJSON[T any](value T) error {
	text, err := json.Marshal(value)
	if err == nil {
		_, err = os.Stdout.Write(jsonLine(text))
	}
	return err
}

// report prints an outcome as JSON or as a line, as the user chose.
func report[T any](a *app, value T, line string) error {
	if a.json {
		return printJSON(value)
	}
	return printLine(line)
}

// table is rows of text. Control characters in its cells are escaped as they are added.
type table [][]string

func (t *table) add(cells ...string) {
	for i, cell := range cells {
		cells[i] = escapeControls(cell)
	}
	*t = append(*t, cells)
}

// withoutEmpty drops those of the named columns that have no cell below their heading.
func (t table) withoutEmpty(headings ...string) table {
	for _, heading := range headings {
		column := slices.Index(t[0], heading)
		if !slices.ContainsFunc(t[1:], func(row []string) bool { return row[column] != "" }) {
			for i, row := range t {
				t[i] = slices.Delete(row, column, column+1)
			}
		}
	}
	return t
}

// print writes the table with aligned columns. It does not use text/tabwriter,
// which takes every character for one column wide.
func (t table) print() error {
	widths := map[int]int{}
	for _, row := range t {
		for i, cell := range row[:len(row)-1] {
			widths[i] = max(widths[i], columns(cell))
		}
	}
	var out bytes.Buffer
	for _, row := range t {
		line := ""
		for i, cell := range row {
			line += cell + strings.Repeat(" ", max(widths[i]-columns(cell), 0)+2)
		}
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	_, err := out.WriteTo(os.Stdout)
	return err
}

// columns returns the width of text on a terminal.
func columns(text string) (n int) {
	for _, r := range text {
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			n += 2
		} else if !unicode.Is(unicode.Mn, r) {
			n++
		}
	}
	return n
}

// counted is "1 line" or "2 lines".
func counted(n int, noun string) string { return countedAs(n, noun, noun+"s") }

// countedAs is counted for a noun with another plural.
func countedAs(n int, singular, plural string) string {
	if n == 1 {
		return "1 " + singular
	}
	return strconv.Itoa(n) + " " + plural
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// progress counts bytes on standard error, if that is a terminal. total is -1
// if it is not known. Calling done wipes the bar.
func progress(what string, total int64) (counter io.Writer, done func()) {
	if !isTerminal(os.Stderr) || total == 0 {
		return io.Discard, func() {}
	}
	bar := progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(what),
		progressbar.OptionShowBytes(true), progressbar.OptionShowCount(), progressbar.OptionUseIECUnits(true),
		progressbar.OptionSetWidth(20), progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionClearOnFinish())
	return barWriter{bar}, func() { _ = bar.Finish() }
}

// barWriter counts bytes on a progress bar. It drops the bar's errors, such as
// for a file that has grown, so that they do not fail the work.
type barWriter struct{ bar *progressbar.ProgressBar }

func (w barWriter) Write(p []byte) (int, error) {
	_ = w.bar.Add(len(p))
	return len(p), nil
}
