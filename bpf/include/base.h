/* Units and arithmetic for all of the project's BPF programs. */
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* Everything is inlined. The law runs under a spin lock, where no call is
 * allowed, and the JITs of 32-bit ARM and MIPS take no BPF-to-BPF calls.
 */
#define INLINE static __always_inline

typedef __s64 duration_t; /* nanoseconds, as in Go */

#define MICROSECOND 1000LL
#define MILLISECOND 1000000LL
#define SECOND 1000000000LL
#define MAX_UINT32 0xffffffffULL

/* Kernel headers before 6.6 lack tcx's names for TC_ACT_UNSPEC and TC_ACT_SHOT. */
#define TCX_NEXT (-1)
#define TCX_DROP 2

/* These compare in the type of their first argument. */
#define min(a, b) CHOOSE(a, <, b, __COUNTER__)
#define max(a, b) CHOOSE(a, >, b, __COUNTER__)
#define CHOOSE(a, op, b, n) CHOOSE_AS(a, op, b, n)
#define CHOOSE_AS(a, op, b, n)                                      \
	({                                                          \
		__typeof__((a) + 0) left##n = (a), right##n = (b);  \
		left##n = CHOSEN(left##n);                          \
		CHOSEN(left##n op right##n ? left##n : right##n);   \
	})
/* opaque.h replaces this. */
#define CHOSEN(x) (x)
