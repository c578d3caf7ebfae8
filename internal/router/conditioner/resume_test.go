package conditioner

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/packettest"
	"acns/protocol"
)

// acnsd is one run of the daemon on the rig's programs, without conntrack.
type acnsd struct {
	*Conditioner
	log bytes.Buffer
}

func fileFor(t *testing.T) string { return filepath.Join(t.TempDir(), "handshakes") }

// start empties the table, as a start does.
func (r *rig) start(path string) *acnsd {
	clear(r.table)
	d := &acnsd{Conditioner: &Conditioner{program: r.program, nat: nat{absent: true}}}
	d.Remember(path, slog.New(slog.NewTextHandler(&d.log, nil)))
	return d
}

func (r *rig) restart(d *acnsd) *acnsd {
	d.handshakes.save(r.now, r.table)
	return r.start(d.handshakes.path)
}

// lookUp asks about every flow, as the loop does about a busy one.
func (d *acnsd) lookUp() {
	for place := range d.table {
		d.entry(place, egress).Inside()
		d.entry(place, ingress).Inside()
	}
}

// resumes goes on after a start, and reports whether any window is lowered.
func (u *upload) resumes(d *acnsd) (lowered bool) {
	u.steered()
	d.lookUp()
	for range 20 {
		lowered = u.steered() || lowered
	}
	return lowered
}

func TestSteeringGoesOnAfterARestart(t *testing.T) {
	r := newRig(t, 64)
	d, u := r.start(fileFor(t)), r.upload(0)
	u.answer.options = slices.Concat(mssOption(fullSegment), scaleOption(5), sackPermitted)
	u.open()
	// It is silent during the second run.
	d = r.restart(r.restart(d))
	u.sent += 100 << 20
	if !u.resumes(d) {
		t.Fatalf("not steered: %q", r.entry(u.pair).whyNotSteered(egress))
	}
	var window uint16
	r.entry(u.pair).Flows[egress].Window = 32_000
	for range wide << 5 / 1000 {
		window, _ = u.send(u.pair, ingress, u.data(1000))
	}
	if e := r.entry(u.pair); window != 32_000>>5 || e.Scale != [2]uint8{5, uploadScale} || !e.Sack || e.whyNotSteered(egress) != "" || d.log.Len() > 0 {
		t.Errorf("the window field is %d: %+v\n%s", window, e, &d.log)
	}
}

func TestSavedTermsAreForTheirConnectionAlone(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	strangers := map[string][2]uint32{
		"numbers that went back": {1<<32 - 100_000, 0},
		// Linux's first numbers for the same ports follow a clock of 64 ns.
		"one that began a second later": {uint32(time.Second / 64), uint32(time.Second / 64)},
	}
	for i := range 100 {
		strangers[fmt.Sprint("random ", i)] = [2]uint32{random.Uint32(), random.Uint32()}
	}
	for name, advance := range strangers {
		r := newRig(t, 64)
		d := r.start(fileFor(t))
		u := r.upload(0).open()
		d = r.restart(d)
		u.sent, u.answer.seq = u.sent+advance[egress], u.answer.seq+advance[ingress]
		if u.resumes(d) || state(r.entry(u.pair).State) != midstream {
			t.Errorf("%s: a connection %d ahead was taken for the saved one", name, advance)
		}
	}
}

func TestOnlySteerableConnectionsAreSaved(t *testing.T) {
	for name, script := range map[string]func(*upload){
		"half open": func(u *upload) { u.send(u.pair, egress, u.syn) },
		"reset":     func(u *upload) { u.open().send(u.pair, ingress, segment{flags: protocol.RST}) },
		"signed":    func(u *upload) { u.open().steered(filledOption(19, 18)...) },
		"long gone": func(u *upload) { u.open().now += keepFor + time.Second },
	} {
		r, path := newRig(t, 64), fileFor(t)
		d := r.start(path)
		r.upload(0).open()
		d = r.restart(d)
		u := r.upload(0)
		u.syn.seq -= 1 << 20
		u.send(u.pair, egress, u.syn) // the same ports, anew
		script(r.upload(0))
		r.restart(d)
		if _, err := os.Stat(path); !os.IsNotExist(err) {
			t.Errorf("%s: there is a file (error %v)", name, err)
		}
	}
}

// version1 is what the first release with such a file leaves of upload 0.
const version1 = "61636e73642068616e647368616b657320310a" +
	"00000000000000000000ffff0a00000000000000000000000000ffffc00002019c4001bb06" +
	"010707000003e935a4e9010034630ba243d1b9"

func TestAnUnfitFileIsPassedOver(t *testing.T) {
	good, err := hex.DecodeString(version1)
	must(t, err)
	resumes := func(data []byte) (bool, string) {
		r, path := newRig(t, 64), fileFor(t)
		must(t, os.WriteFile(path, data, 0o600))
		d := r.start(path)
		return r.upload(0).resumes(d), d.log.String()
	}
	if ok, log := resumes(good); !ok || log != "" {
		t.Fatalf("the sound file is of no use: %s", log)
	}
	unfit := [][]byte{bytes.Replace(good, []byte(" 1\n"), []byte(" 2\n"), 1), slices.Concat(good, good)}
	for i := range good {
		flipped := slices.Clone(good)
		flipped[i] ^= 1
		unfit = append(unfit, good[:i], flipped)
	}
	for _, data := range unfit {
		if ok, log := resumes(data); ok || !strings.Contains(log, "handshakes") {
			t.Errorf("%q: steered %v, with the log %q", data, ok, log)
		}
	}
}

func TestAFailureToSaveIsLoggedOnce(t *testing.T) {
	r := newRig(t, 64)
	d := r.start(filepath.Join(fileFor(t), "missing"))
	r.upload(0).open()
	d.handshakes.save(r.now, r.table)
	d.handshakes.save(r.now, r.table)
	if n := strings.Count(d.log.String(), "cannot save"); n != 1 {
		t.Errorf("the log is %q", &d.log)
	}
}

func TestWhatCannotBeSteeredIsNotResumed(t *testing.T) {
	for name, c := range map[string]struct {
		script func(*upload)
		want   string
	}{
		"signed": {func(u *upload) { u.steered(filledOption(19, 18)...) }, "signed"},
		"ACNS": {func(u *upload) {
			request := packettest.Spec{Src: u.pair[egress], Dst: u.pair[ingress], Protocol: 6, Flags: protocol.ACK, Payload: 1000}.Bytes()
			request[1], request[6] = 2, 0x80 // ECT, and IP-CMT
			u.run(egress, request)
		}, "ACNS"},
		"its ACKs take another way": {func(u *upload) { u.data(1000) }, "acknowledged"},
	} {
		r := newRig(t, 64)
		d, u := r.start(fileFor(t)), r.upload(0)
		u.data(1000)
		for place := range r.table {
			if r.table[place].awaitsTerms() {
				d.entry(place, egress).resume(terms{true, [2]uint8{uploadScale, uploadScale}})
			}
		}
		if c.script(u); !strings.Contains(r.entry(u.pair).whyNotSteered(egress), c.want) {
			t.Errorf("%s: it is said that %q", name, r.entry(u.pair).whyNotSteered(egress))
		}
	}
}

func TestTermsGoToNoLaterHolderOfThePlace(t *testing.T) {
	r := newRig(t, ways)
	d := r.start(fileFor(t))
	r.upload(0).data(1000)
	first := d.entry(0, egress)
	for n := range ways {
		r.now += time.Second
		r.upload(1 + n).data(1000)
	}
	if first.resume(terms{}); r.entry(pairOf(0, false)) != nil || state(r.table[0].State) != midstream {
		t.Errorf("the place holds %+v", r.table[0])
	}
}

// The senders hold their receivers' own windows by the time that steering resumes.
func TestResumedWindowsKeepTheRulesOfTCP(t *testing.T) {
	r, seen := newRig(t, 64), map[string]int{}
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 1))
		d := r.start(fileFor(t))
		tr := &trial{
			rig: r, random: random, pair: pairOf(int(seed), seed%2 == 0), peers: [2]*peer{newPeer(random), newPeer(random)},
			loss: 0.03 * float64(random.IntN(3)), disorder: 0.05 * float64(random.IntN(3)), seen: map[string]int{},
		}
		tr.open(direction(random.IntN(2)))
		if tr.transfer(200) || !tr.entry.Timed || tr.entry.Closed {
			continue
		}
		d, tr.seen, tr.entry, tr.resumed = r.restart(d), seen, nil, true
		for dir := range tr.witnesses { // the windows have opened
			tr.witnesses[dir].given = tr.witnesses[dir].latest.window
		}
		for step := 0; tr.entry == nil || state(tr.entry.State) != steerable; step++ {
			if step == 1000 {
				t.Fatalf("seed %d: not resumed: %+v", seed, tr.entry)
			}
			tr.cross(egress, tr.peers[egress].ack())
			tr.cross(ingress, tr.peers[ingress].ack())
			d.lookUp()
			tr.entry = r.entry(tr.pair)
		}
		if !tr.transfer(100_000) {
			t.Fatalf("seed %d: the transfer is stuck: %+v, %+v", seed, tr.peers[0], tr.peers[1])
		}
	}
	if seen["lowered"] < 500 || seen["edge"] < 500 {
		t.Errorf("too few windows were lowered: %v", seen)
	}
}

func TestConntracksScalesCountOnlyIfItSawTheHandshake(t *testing.T) {
	const synSent, established, timeWait = 1, 3, 7
	const scaled, sack, liberal = 1, 2, 8
	scales := [2]uint8{7, 9}
	for name, c := range map[string]struct {
		tcpInfo
		far  int
		want *terms
	}{
		"opened from inside":  {tcpInfo{established, scales, [2]uint8{scaled | sack, scaled | sack}}, 1, &terms{true, [2]uint8{9, 7}}},
		"opened from outside": {tcpInfo{established, scales, [2]uint8{scaled | sack, scaled}}, 0, &terms{false, [2]uint8{7, 9}}},
		"offloaded":           {tcpInfo{established, scales, [2]uint8{scaled | liberal, scaled | liberal}}, 0, &terms{false, [2]uint8{7, 9}}},
		"scaling declined":    {tcpInfo{established, [2]uint8{7, 0}, [2]uint8{scaled, 0}}, 1, &terms{}},
		"picked up":           {tcpInfo{established, [2]uint8{}, [2]uint8{sack | liberal, sack | liberal}}, 1, nil},
		"not answered":        {tcpInfo{synSent, [2]uint8{7, 0}, [2]uint8{scaled, 0}}, 1, nil},
		"ended":               {tcpInfo{timeWait, scales, [2]uint8{scaled, scaled}}, 1, nil},
		"not TCP":             {},
	} {
		if got, seen := c.terms(c.far); seen != (c.want != nil) || seen && got != *c.want {
			t.Errorf("%s: got %v, %v", name, got, seen)
		}
	}
}
