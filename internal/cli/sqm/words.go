package sqm

import (
	"fmt"
	"strings"
)

// statement is one command of a file, split into words as a shell would.
type statement struct {
	line  int
	words []string
}

// plainText undoes what editors and web forums do to a file.
var plainText = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "\u202f", " ", "\u200b", "",
	"‘", "'", "’", "'", "“", `"`, "”", `"`)

// split reads the syntax that UCI and the shell share: words, both kinds of
// quotes, backslashes, comments and semicolons.
func split(path, text string) ([]statement, error) {
	var (
		all                       []statement
		words                     []string
		word                      strings.Builder
		quote                     rune
		inWord, escaped, skipping bool
	)
	line, began := 1, 1
	for _, c := range plainText.Replace(text) + "\n" {
		switch {
		case escaped:
			if escaped = false; c != '\n' {
				word.WriteRune(c)
				inWord = true
			}
		case skipping && c != '\n':
		case c == '\\' && quote != '\'':
			escaped = true
		case quote != 0 && c == quote:
			quote = 0
		case quote != 0:
			word.WriteRune(c)
		case c == '\'' || c == '"':
			quote, inWord = c, true
		case c == '#' && !inWord:
			skipping = true
		case !strings.ContainsRune(" \t\n;", c):
			word.WriteRune(c)
			inWord = true
		default:
			if inWord {
				words = append(words, word.String())
			}
			word.Reset()
			inWord, skipping = false, false
			if (c == '\n' || c == ';') && words != nil {
				all, words = append(all, statement{began, words}), nil
			}
		}
		if c == '\n' {
			line++
		}
		if words == nil && !inWord {
			began = line
		}
	}
	if quote != 0 {
		return nil, fmt.Errorf("%s:%d: a quote is left open here or above; close it", path, began)
	}
	return all, nil
}
