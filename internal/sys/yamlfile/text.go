package yamlfile

import (
	"bytes"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxFileSize is the largest file that is read, in bytes.
const maxFileSize = 1_000_000

// Read returns a file's contents, but no more than Parse needs to tell that it is
// too large.
func Read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, maxFileSize+1))
}

// wideEncoding recognises UTF-16 and UTF-32: by the byte-order mark, or by the
// zero bytes of a first character from ASCII, as YAML's specification does.
func wideEncoding(data []byte) encoding.Encoding {
	has := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 2:
		return nil
	case has("\xff\xfe\x00\x00"), bytes.HasPrefix(data[1:], []byte("\x00\x00\x00")):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case has("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case has("\xff\xfe"), data[1] == 0:
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	case has("\xfe\xff"), data[0] == 0:
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	}
	return nil
}

// plainSpaces evens out line ends, and the spaces that text copied from a web
// page brings along.
var plainSpaces = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "\u202f", " ", "\u200b", "", "\ufeff", "")

// decodeText returns a file's contents as UTF-8 with Unix line ends.
func decodeText(data []byte) (string, *Mistake) {
	if len(data) > maxFileSize {
		return "", mistake(0, "the file is larger than 1 MB, which no configuration needs; is it the right file?")
	}
	if wide := wideEncoding(data); wide != nil {
		decoded, err := wide.NewDecoder().Bytes(data)
		if err != nil {
			return "", mistake(0, "the file is not text (%v); save it as UTF-8", err)
		}
		data = decoded
	}
	lines := strings.Split(plainSpaces.Replace(string(data)), "\n")
	for i, line := range lines {
		var wrong *Mistake
		if lines[i], wrong = cleanLine(i+1, line); wrong != nil {
			return "", wrong
		}
	}
	return strings.Join(lines, "\n"), nil
}

// cleanLine checks one line for what the YAML parser would report without a
// place or a remedy.
func cleanLine(number int, line string) (string, *Mistake) {
	body := strings.TrimLeft(line, " \t")
	if body == "" || body[0] == '#' {
		return "", nil // Neither its indentation nor its encoding can matter.
	}
	// A comment may be in any code page.
	if before, _, found := strings.Cut(line, " #"); found && !utf8.ValidString(line) && !strings.ContainsAny(before, `"'`) {
		line = before
	}
	switch {
	case !utf8.ValidString(line):
		return "", mistake(number, "the line is not valid UTF-8; save the file as UTF-8")
	case strings.ContainsFunc(line, func(c rune) bool { return c != '\t' && unicode.IsControl(c) }):
		return "", mistake(number, "the line has a control character; remove it, and save the file as plain text")
	case strings.HasPrefix(body, "```"):
		return "", mistake(number, "the line is a Markdown fence, copied along with an example; remove it")
	case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
		wrong := mistake(number, "the line is indented with a tab, whose width is anyone's guess; indent with spaces")
		if key, _, found := strings.Cut(strings.TrimLeft(body, "- "), ":"); found {
			wrong.Key = keyName(key)
		}
		return "", wrong
	}
	return strings.TrimRight(line, " \t"), nil
}
