package status

// Level says how much a Finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning" // the daemon runs, though perhaps not as hoped
	Fault   Level = "fault"   // the daemon cannot do its job
)

// Finding is one result of checking a machine against a configuration.
type Finding struct {
	Level   Level  `json:"level"`
	Subject string `json:"subject"` // what was checked, in a word or two
	Text    string `json:"text"`
	Remedy  string `json:"remedy,omitempty"`
}
