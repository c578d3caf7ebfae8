package traffic

import "context"

// Page is a browser that loads a page again and again: all its objects at once, each on a
// new connection.
type Page struct{ *Repeater }

// StartPage starts the first load of objects of these sizes, which stand for cfg's. The
// first object comes from the server's Port, and the others from free ones.
func StartPage(ctx context.Context, cfg TCP, objects []int64) (Page, error) {
	r, err := startRepeating(ctx, cfg, objects)
	return Page{r}, err
}
