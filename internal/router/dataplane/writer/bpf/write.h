/* Turns the law's action into header bits, for both dataplanes. */
#pragma once

#include "internal/router/dataplane/packet/bpf/packet.h"
#include "marker/bpf/constants_gen.h"

/* A packet that has changed since it was judged, as by encryption, is left
 * alone unless it can still carry the very same signal.
 */
INLINE void write_action(struct __sk_buff *skb, const struct header *h, enum action action)
{
	if (action == FALLBACK && bits_open(h->bits)) {
		/* In this order, a failure leaves the request unanswered. */
		if (clear_cmt(skb, h))
			set_ce(skb, h);
	} else if ((action == FREEZE || action == MARK) && h->bits.ecn != NOT_ECT) {
		set_ce(skb, h);
	}
}
