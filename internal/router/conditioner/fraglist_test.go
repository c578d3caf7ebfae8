package conditioner

import "testing"

func TestListsAreJoinedOnlyOnKernelsThatSurviveIt(t *testing.T) {
	for release, want := range map[string]bool{
		"6.6.52": false, "6.6.73": true, "6.6.130-v8+": true, "6.6": false,
		"6.8.0-100-generic": false, "6.10.3": false, "6.11.0-9-generic": false,
		"6.12.0": true, "6.12.122+deb12-amd64": true, "6.18-amd64": true, "7.3.0": true,
		"5.15.200": false, "7": false, "": false,
	} {
		if got := splitsJoinedLists(release); got != want {
			t.Errorf("%q: got %v, want %v", release, got, want)
		}
	}
}
