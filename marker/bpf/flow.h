/* The twin of ../flow.go. The eBPF dataplane has that of Report. */
#pragma once

#include "level.h"
#include "meter.h"

struct flow {
	struct meter meter;
	duration_t asked;
	duration_t overdue;
	duration_t dropped;
	volatile rate_t share;
	ratio_t weight;
	ratio_t peak;
	ratio_t credit;
	__u32 pressure;
	__u32 spared;
	__u8 misses;
	volatile __u8 mode;
	volatile bool held;
	__u8 last;
};

INLINE void flow_learn_mode(struct flow *f, duration_t now, struct bits bits)
{
	if (bits_open(bits)) {
		f->mode = MODE_ACNS;
		f->asked = now;
		f->misses = 0;
	} else if (f->mode == MODE_ACNS && bits.ecn == CE) {
		/* Perhaps a request that an earlier router answered. */
	} else if (f->mode != MODE_ACNS && bits.ecn != NOT_ECT) {
		f->mode = MODE_ECN;
		f->misses = 0;
	} else if (f->misses < MAX_MISSES) {
		f->misses++;
	} else if (f->mode == MODE_ECN) {
		f->mode = MODE_PLAIN;
	} else if (f->mode == MODE_ACNS && now - f->asked > ASK_TIMEOUT) {
		f->mode = MODE_ECN;
	}
}
