package status_test

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"acns/internal/status"
)

func TestTheManualNamesEveryJSONField(t *testing.T) {
	manual, err := os.ReadFile("../../docs/operating.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, report := range []reflect.Type{
		reflect.TypeFor[status.Router](), reflect.TypeFor[status.Bottleneck](), reflect.TypeFor[status.Flow](),
		reflect.TypeFor[status.Host](), reflect.TypeFor[status.Connection](),
	} {
		for _, field := range reflect.VisibleFields(report) {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if !field.Anonymous && !strings.Contains(string(manual), "`"+name+"`") {
				t.Errorf("docs/operating.md does not name %q, which is %v.%s", name, report, field.Name)
			}
		}
	}
}
