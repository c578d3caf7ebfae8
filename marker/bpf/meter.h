/* The twin of ../meter.go. */
#pragma once

#include "marker.h"

struct meter {
	__u64 bytes;
	__u64 span;
	duration_t last;
};

INLINE __u64 meter_span(duration_t age, bool paced)
{
	return min(max((__u64)age / 4, MIN_METER_SPAN), paced ? PACED_METER_SPAN : MAX_METER_SPAN);
}

INLINE duration_t longest_gap(rate_t link)
{
	return min(max(drain_time(CROWDED_GAP_PACKETS * FULL_PACKET, link), MAX_GAP), MAX_CROWDED_GAP);
}

INLINE duration_t meter_advance(struct meter *m, duration_t now, __u64 window, duration_t longest)
{
	if (m->span == 0) {
		m->span = FIRST_GAP;
		m->last = now;
		return 0;
	}
	duration_t gap = min(max(now - m->last, 0), longest);
	m->last = max(m->last, now);
	if ((__u64)gap >= window / METER_PACKETS || m->span > 2 * window) {
		m->bytes -= m->bytes / METER_PACKETS;
		m->span -= m->span / METER_PACKETS;
	} else {
		m->bytes -= m->bytes * (__u64)gap / window;
		m->span -= m->span * (__u64)gap / window;
	}
	m->span += gap;
	return gap;
}

INLINE void meter_add(struct meter *m, __u32 size)
{
	m->bytes += (__u64)size << 8;
}

INLINE void meter_remove(struct meter *m, __u32 size)
{
	m->bytes -= (__u64)size << 8;
}

INLINE rate_t meter_rate(const struct meter *m)
{
	return (m->bytes >> 8) * SECOND / m->span;
}
