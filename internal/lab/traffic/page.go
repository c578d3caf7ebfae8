package traffic

import (
	"context"
	"time"

	"acns/internal/lab/media"
)

// Page is a browser that loads a page again and again: all its objects at once, each on a
// new connection.
type Page struct{ *Repeater }

// StartPage starts the first load of objects of these sizes, which stand for cfg's. The
// first object comes from the server's Port, and the others from free ones.
func StartPage(ctx context.Context, cfg TCP, objects []int64) (Page, error) {
	r, err := startRepeating(ctx, cfg, objects)
	return Page{r}, err
}

// LoadTimes waits for the browser to stop. It returns the time from the first SYN to the
// last byte of the loads that ended after a time, as media.LoadTimes counts them.
func (p Page) LoadTimes(after time.Time) []time.Duration {
	<-p.done
	var loads []media.Span
	for _, f := range p.Fetches() {
		ended := f.Ended.Sub(after)
		loads = append(loads, media.Span{From: ended - f.Elapsed, To: ended})
	}
	return media.LoadTimes(loads, p.cutOff, 0)
}
