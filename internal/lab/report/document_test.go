package report

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"golang.org/x/net/html"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// document is what a browser would make of a report.
type document struct {
	text   string
	charts []string   // by title
	rows   [][]string // of all tables; a best value has a * before it
}

// parse also fails the test if the page would load or run anything, or if a
// chart has a coordinate that is not a number.
func parse(t *testing.T, page []byte) document {
	t.Helper()
	root, err := html.Parse(bytes.NewReader(page))
	if err != nil {
		t.Fatal(err)
	}
	d := document{text: textOf(root)}
	for n := range root.Descendants() {
		if n.Type != html.ElementNode {
			continue
		}
		for _, a := range n.Attr {
			switch {
			case a.Key == "src", a.Key == "href" && !strings.HasPrefix(a.Val, "#"):
				t.Errorf("<%s> refers to %s", n.Data, a.Val)
			case strings.Contains(a.Val, "NaN"), strings.Contains(a.Val, "Inf"), strings.Contains(a.Val, "ZgotmplZ"):
				t.Errorf("<%s> has %s=%.80q", n.Data, a.Key, a.Val)
			case n.Data == "svg" && a.Key == "aria-label":
				d.charts = append(d.charts, a.Val)
			}
		}
		switch n.Data {
		case "script", "link":
			t.Errorf("the page has a <%s>", n.Data)
		case "tr":
			var row []string
			for c := range n.ChildNodes() {
				row = append(row, textOf(c))
			}
			d.rows = append(d.rows, row)
		}
	}
	return d
}

func textOf(node *html.Node) string {
	var text strings.Builder
	for n := range node.Descendants() {
		if n.Type == html.TextNode {
			text.WriteString(n.Data)
		} else if slices.Contains(n.Attr, html.Attribute{Key: "class", Val: "best"}) {
			text.WriteString("*")
		}
	}
	return text.String()
}

func (d document) wantCharts(t *testing.T, titles ...string) {
	t.Helper()
	if !slices.Equal(d.charts, titles) {
		t.Errorf("charts are %q, want %q", d.charts, titles)
	}
}

// wantRow looks for a table row that starts with the cells.
func (d document) wantRow(t *testing.T, cells ...string) {
	t.Helper()
	for _, row := range d.rows {
		if len(row) >= len(cells) && slices.Equal(row[:len(cells)], cells) {
			return
		}
	}
	t.Errorf("no row starts with %q in %q", cells, d.rows)
}
