package router

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"

	"acns/internal/sys/wholefile"
	"acns/marker"
)

const (
	// estimatesFormat has the bytes a second of the upload and the download. Zero is unknown.
	estimatesFormat = "acnsd estimates 1\n%d %d\n"
	// The file is written when an estimate has moved by 1/resaveDivisor. The next acnsd
	// begins half above it anyway.
	resaveDivisor = 8
	// fastestLink (8 Tbit/s) is beyond any that an estimate can reach.
	fastestLink = 1e12
)

// estimates is the file in which one acnsd leaves a link's speeds to the next, which
// then need not fill the modem to find them.
type estimates struct {
	path    string
	log     *slog.Logger
	saved   [2]marker.Rate
	failing bool
}

// load passes over a file that is unfit.
func (e *estimates) load() {
	var rates [2]marker.Rate
	data, err := wholefile.Read(e.path)
	if err == nil {
		_, err = fmt.Sscanf(string(data), estimatesFormat, &rates[0], &rates[1])
		if err != nil || string(data) != fmt.Sprintf(estimatesFormat, rates[0], rates[1]) || max(rates[0], rates[1]) > fastestLink {
			rates, err = [2]marker.Rate{}, errors.New("it is damaged, or from a later acnsd")
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		e.log.Warn("the link's speed must be found anew", "file", e.path, "problem", err)
	}
	e.saved = rates
}

// save logs a failure, since that costs only the next start.
func (e *estimates) save(rates [2]marker.Rate) {
	moved := false
	for dir, rate := range rates {
		rates[dir] = cmp.Or(rate, e.saved[dir]) // the link may only be down
		low, high := min(rates[dir], e.saved[dir]), max(rates[dir], e.saved[dir])
		moved = moved || high-low > low/resaveDivisor
	}
	if !moved {
		return
	}
	err := wholefile.Write(e.path, fmt.Appendf(nil, estimatesFormat, rates[0], rates[1]))
	if err == nil {
		e.saved = rates
	} else if !e.failing {
		e.log.Warn("cannot save the link's speed for a restart", "problem", err)
	}
	e.failing = err != nil
}
