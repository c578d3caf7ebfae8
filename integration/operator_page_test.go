package integration

import (
	"context"
	"fmt"
	"image/color"
	"image/png"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

const pageAddress = "127.0.0.1:8080"

// browse opens the live page in headless Chromium on the router, and returns the
// document as its script left it and the colour of its corner. With go test
// -artifacts, the screenshot is kept.
func browse(r *rig, name string, width, height int, dark bool) (document string, corner color.Gray) {
	r.Helper()
	if _, err := exec.LookPath("chromium"); err != nil {
		skipOrFail(r, "this test needs chromium")
	}
	scheme := map[bool]int{true: 0, false: 1}[dark]
	shot, home := filepath.Join(r.ArtifactDir(), name+".png"), r.TempDir()
	ctx, cancel := context.WithTimeout(r.Context(), 2*time.Minute)
	defer cancel()
	// The tests run as root, whom Chromium's sandbox refuses.
	cmd := exec.CommandContext(ctx, "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--no-proxy-server",
		"--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--user-data-dir="+home, "--enable-logging=stderr", "--hide-scrollbars", "--virtual-time-budget=900",
		fmt.Sprintf("--window-size=%d,%d", width, height), fmt.Sprint("--blink-settings=preferredColorScheme=", scheme),
		"--dump-dom", "--screenshot="+shot, "http://"+pageAddress)
	cmd.Env = append(os.Environ(), "HOME="+home)
	out, err := r.path.Router.Run(cmd)
	if err != nil {
		r.Fatalf("%v\n%s", err, out)
	}
	if complaint := regexp.MustCompile(`.*:CONSOLE.*`).FindString(out); complaint != "" {
		r.Errorf("the browser complains: %s", complaint)
	}
	file, err := os.Open(shot)
	must(r, err)
	defer file.Close()
	picture, err := png.Decode(file)
	must(r, err)
	corner, _ = color.GrayModel.Convert(picture.At(2, 2)).(color.Gray)
	return out, corner
}

// The browser takes both cores for a moment, so this test runs alone.
func TestLivePageShowsARouterUnderLoad(t *testing.T) {
	r := &rig{T: t, path: newPath(t, network.PathConfig{RTT: rigRTT, NAT: true}), dataplane: defaultDataplane()}
	settings := rigBothWays + "web: " + pageAddress + "\n"
	r.start(settings)
	r.load(upload(r.path))
	down := upload(r.path)
	down.Download = true
	startTCP(t, traffic.TCP{Ends: down, Congestion: "cubic"})
	time.Sleep(4 * time.Second)

	page, corner := browse(r, "desktop", 1200, 1000, false)
	client := regexp.QuoteMeta(r.path.Client.IPv4.String())
	for pattern, count := range map[string]int{
		`<h2>wan(:download)?</h2>`:                                            2,
		`class="now">[\d.]+ Mbit/s of 10 Mbit/s<`:                             2,
		`<path class="(sent|capacity|bulk|express)" d="M[\d. ]+L[\d. ]+L`:     8,
		`class="hosts"><li[^>]*><div class="head"><span[^>]*>` + client + `<`: 2,
		client + `:\d+ → [\d.:]+ tcp`:                                         1,
		`class="why">(It|The link) [^<]+\.<`:                                  4,
		`<p id="offline"[^>]* hidden`:                                         1,
	} {
		if got := len(regexp.MustCompile(pattern).FindAllString(page, -1)); got < count {
			t.Errorf("%s comes %d times, want %d", pattern, got, count)
		}
	}
	if t.Failed() {
		t.Log(page)
	}

	// A mistake in the file is quoted on the page, so it can bring any text there.
	must(t, r.acnsd.Reload(r.config(settings+"law: <img src=x>\n")))
	eventually(t, rigRecovery, "the reload is refused", func() bool { return r.status().ReloadError != "" })
	time.Sleep(time.Second) // for the page's next snapshot
	page, darkCorner := browse(r, "phone", 390, 1600, true)
	if !strings.Contains(page, "&lt;img src=x&gt;") || strings.Contains(page, "<img") || !strings.Contains(page, "To mend: ") {
		t.Errorf("the warning is not there as text, with its remedy:\n%s", page)
	}
	if corner.Y < 200 || darkCorner.Y > 50 {
		t.Errorf("the page's brightness is %d in light and %d in dark", corner.Y, darkCorner.Y)
	}
	r.finish()
}
