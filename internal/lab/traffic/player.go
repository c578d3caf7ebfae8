package traffic

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"time"

	"acns/internal/lab/media"
	"acns/marker"
)

// Player is an adaptive video player that fetches all its segments on one connection.
type Player struct {
	dialogue
	model *media.Player // the fetching goroutine's own until the player is done
}

// request asks for a part of the stream.
type request struct{ Offset, Bytes int64 }

// StartPlayer starts a player of a video that is offered at these rates. Of cfg it takes
// the ends and the congestion control. The end of ctx stops it.
func StartPlayer(ctx context.Context, cfg TCP, steps []marker.Rate) (*Player, error) {
	p := &Player{model: media.NewPlayer(steps)}
	return p, p.open(ctx, cfg, [2]speaker{source: serveSegments, sink: p.fetch})
}

func (p *Player) fetch(ctx context.Context, conn *net.TCPConn) error {
	for {
		bytes, notBefore := p.model.Next()
		if err := sleep(ctx, notBefore-time.Since(p.began)); err != nil {
			return err
		}
		asked := time.Since(p.began)
		if err := binary.Write(conn, binary.BigEndian, request{p.Received(), bytes}); err != nil {
			return err
		}
		if _, err := io.CopyN(checked{&p.job}, conn, bytes); err != nil {
			return err
		}
		p.model.Fetched(media.Span{From: asked, To: time.Since(p.began)})
	}
}

func serveSegments(_ context.Context, conn *net.TCPConn) error {
	for {
		var r request
		if err := binary.Read(conn, binary.BigEndian, &r); err != nil {
			return err
		}
		for sent := int64(0); sent < r.Bytes; sent += chunk {
			if _, err := conn.Write(streamAt(r.Offset+sent, int(min(chunk, r.Bytes-sent)))); err != nil {
				return err
			}
		}
	}
}

// Picture waits for the player to end, and returns what it played from a time on.
func (p *Player) Picture(from time.Time) media.Picture { return p.model.Picture(p.since(from)) }
