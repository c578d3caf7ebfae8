package engine

import (
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/marker"
	"acns/protocol"
)

// Most flows are held by their windows or their lanes, and the law passes all their packets.
// Such a flow gets a waiver, with which the kernel lets it go past the engine:
//
//	judged ──its SYN, or four packets that needed no verdict──▶ waived
//	   ▲◀────── a SYN, FIN, RST or ACNS request of its own ───────┤  the kernel ends these
//	   ▲◀────── an order with Judged, a Reading without Waives, ──┘  and the caller these
//	            or silence
//
// This file decides. The caller carries that out, and brings back the kernel's counts.

const (
	// EndsWaiver is the flags at which the kernel ends a flow's waiver by itself.
	EndsWaiver = protocol.SYN | protocol.FIN | protocol.RST
	// MaxWaivers bounds the time that reading their counts takes, which grows with their square.
	MaxWaivers = 4 * dataplane.MaxOrders
	// waiveAfter spares a name lookup the cost of a waiver, and lets a flow show whether it has ECN.
	waiveAfter = flowtable.ProvenAfter
	// Silent flows lose their waivers together, since each change of the ruleset makes
	// the programs that are reading it start over.
	expireEvery = flowtable.IdleTimeout / 3
	// A stray order comes again each second, and strayLife outlasts that.
	strayLife = 2 * time.Second
)

// Count is what has gone past the engine: packets, and their bytes from the IP header on.
type Count struct{ Packets, Bytes uint64 }

// Since returns the growth of a count, which may have begun anew.
func (c Count) Since(before Count) Count {
	if c.Packets < before.Packets || c.Bytes < before.Bytes {
		return c
	}
	return Count{c.Packets - before.Packets, c.Bytes - before.Bytes}
}

// wireSize returns the bytes of the link, as if all the packets were alike.
func (c Count) wireSize(w packet.Wire) uint64 {
	const usualHeaders = 52 // IPv4, and TCP with timestamps
	if c.Packets == 0 {
		return 0
	}
	mean := packet.Header{Length: uint32(c.Bytes / c.Packets), HeaderLen: usualHeaders}
	return uint64(mean.WireSize(w))*c.Packets + c.Bytes%c.Packets
}

// waiver is a flow's, as of the latest count.
type waiver struct {
	count             Count
	countedAt, sentAt time.Duration
	rate              marker.Rate
	measured          bool // rate is
	missed            bool // by the latest count, which may skip one by chance
}

type waivers struct {
	allowed bool
	held    map[flowtable.Key]waiver
	// What the kernel has yet to be told.
	revoked    []flowtable.Key
	revokedAll bool
	expireAt   time.Duration
	// readAt is the time of the latest reading, and strayAt that of one before a stray order.
	readAt, strayAt time.Duration
}

// observe follows a packet that has been decided.
func (ws *waivers) observe(entry *flowtable.Entry[flow], h *packet.Header, action marker.Action) {
	f := &entry.State
	if ends := h.Flags&EndsWaiver != 0 || h.Bits.CMT; ends || action != marker.Pass {
		if f.plain = 0; ends {
			delete(ws.held, entry.Key)
		}
	}
	// Nothing follows a SYN closely, so no packet can overtake another.
	if h.Flags&(EndsWaiver|protocol.ECE) == protocol.SYN && action == marker.Pass {
		f.plain = waiveAfter
	}
	f.plain = min(f.plain+1, waiveAfter)
}

func (ws *waivers) revoke(key flowtable.Key) {
	if _, held := ws.held[key]; held {
		delete(ws.held, key)
		ws.revoked = append(ws.revoked, key)
	}
}

// judge follows an order with Judged. It is stray if it names no flow of the engine's, as for
// fragments that netfilter has joined, or where NAT cannot be looked up. Any flow may be meant then.
func (e *Engine) judge(key flowtable.Key) {
	if ws := &e.waivers; e.flows.Lookup(ws.readAt, &key) == nil {
		ws.strayAt = ws.readAt
	}
	e.waivers.revoke(key)
}

// AllowWaivers takes a Reading's Waives, and returns whether flows may have waivers.
func (e *Engine) AllowWaivers(now time.Duration, wanted bool) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	ws := &e.waivers
	allowed := wanted && (ws.strayAt == 0 || now-ws.strayAt > strayLife)
	if ws.allowed && !allowed {
		clear(ws.held)
		ws.revoked, ws.revokedAll = ws.revoked[:0], true
	}
	ws.allowed, ws.readAt = allowed, now
	return allowed
}

// Waivable reports whether a flow may have a waiver, after its latest packet was decided.
func (e *Engine) Waivable(now time.Duration, key *flowtable.Key) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	// The kernel would take the first bytes of any other protocol for ports.
	if !e.waivers.allowed || key.Protocol != packet.TCP && key.Protocol != packet.UDP || key.SrcPort == 0 {
		return false
	}
	entry := e.flows.Lookup(now, key)
	if entry == nil || entry.State.plain < waiveAfter {
		return false
	}
	order, ordered := e.orders[*key]
	r := entry.State.law.Report(now)
	if ordered { // busy flows must not find all waivers taken
		return !order.Judged && r.Mode != marker.ACNS && len(e.waivers.held) < MaxWaivers
	}
	return r.Weight < marker.One && !r.Held && r.Mode != marker.ACNS && len(e.waivers.held) < MaxWaivers-dataplane.MaxOrders
}

// Waive notes that a flow is being given a waiver. Should the kernel not take it, the flow
// is soon waivable again.
func (e *Engine) Waive(now time.Duration, key *flowtable.Key) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if entry := e.flows.Lookup(now, key); entry != nil {
		entry.State.plain = 0
	}
	if _, held := e.waivers.held[*key]; !held {
		e.waivers.held[*key] = waiver{countedAt: now, sentAt: now}
	}
}

// Waivers returns how many flows have one, and whether Revoked has something to say.
func (e *Engine) Waivers() (held int, revoked bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return len(e.waivers.held), e.waivers.revokedAll || len(e.waivers.revoked) > 0
}

// Revoked appends the flows whose waivers must end to keys, or says that all must.
func (e *Engine) Revoked(keys []flowtable.Key) (_ []flowtable.Key, all bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	ws := &e.waivers
	keys, all = append(keys, ws.revoked...), ws.revokedAll
	ws.revoked, ws.revokedAll = ws.revoked[:0], false
	return keys, all
}

// CountWaived adds what all flows have sent past the engine to its totals.
func (e *Engine) CountWaived(more Count) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.traffic.Packets, e.traffic.Bytes = e.traffic.Packets+more.Packets, e.traffic.Bytes+more.wireSize(e.cfg.Wire)
}

// CountWaiver takes the kernel's count for a waiver. That keeps the flow in the table, and
// gives its rate. It also finds a waiver that was granted just as it was revoked.
func (e *Engine) CountWaiver(now time.Duration, key *flowtable.Key, count Count) {
	e.mu.Lock()
	defer e.mu.Unlock()
	ws := &e.waivers
	w, known := ws.held[*key]
	if !known {
		w = waiver{count: count, countedAt: now, sentAt: now}
	}
	more := count.Since(w.count)
	if elapsed := now - w.countedAt; elapsed > 0 {
		w.rate, w.measured = marker.Rate(float64(more.wireSize(e.cfg.Wire))/elapsed.Seconds()), true
	}
	for range min(more.Packets, flowtable.ProvenAfter) {
		if entry, created := e.flows.Touch(now, key, flowtable.Continue); created {
			entry.State.midstream = key.Protocol == packet.TCP
			e.classify(entry, 0)
		}
		w.sentAt = now
	}
	w.count, w.countedAt, w.missed = count, max(now, w.countedAt), false
	if ws.held[*key] = w; !ws.allowed || e.orders[*key].Judged {
		ws.revoke(*key)
	}
}

// EndCount follows the calls of CountWaiver for all that the kernel has, at one time.
func (e *Engine) EndCount(now time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	ws := &e.waivers
	expires := now >= ws.expireAt
	if expires {
		ws.expireAt = now + expireEvery
	}
	for key, w := range ws.held {
		switch {
		case w.countedAt < now && w.missed:
			delete(ws.held, key)
		case w.countedAt < now:
			w.missed = true
			ws.held[key] = w
		case expires && now-w.sentAt >= flowtable.IdleTimeout:
			ws.revoke(key)
		}
	}
}
