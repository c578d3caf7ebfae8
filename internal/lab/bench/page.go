package bench

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"time"

	"acns/internal/lab/network"
)

// The live page's script waits so long after each answer, and for it.
const pagePause, pageTimeout = time.Second, 10 * time.Second

// pageReader asks acnsd for what an open live page does, over one connection.
type pageReader struct {
	cancel context.CancelFunc
	ended  chan error
}

func openPage(ctx context.Context, from *network.Namespace, page netip.AddrPort) *pageReader {
	ctx, cancel := context.WithCancel(ctx)
	p := &pageReader{cancel: cancel, ended: make(chan error, 1)}
	dial := func(ctx context.Context, kind, address string) (conn net.Conn, err error) {
		err = from.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, kind, address)
			return err
		})
		return conn, err
	}
	go func() {
		browser := &http.Client{Timeout: pageTimeout, Transport: &http.Transport{DialContext: dial}}
		var err error
		for err == nil {
			if err = sleep(ctx, pagePause); err == nil {
				err = fetch(ctx, browser, fmt.Sprintf("http://%s/live.json", page))
			}
		}
		browser.CloseIdleConnections()
		if ctx.Err() != nil {
			err = nil
		}
		p.ended <- err
	}()
	return p
}

func fetch(ctx context.Context, browser *http.Client, url string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, http.NoBody)
	if err != nil {
		return err
	}
	response, err := browser.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %s", url, response.Status)
	}
	_, err = io.Copy(io.Discard, response.Body)
	return err
}

// close returns an error if the page had failed to load.
func (p *pageReader) close() error {
	p.cancel()
	return <-p.ended
}
