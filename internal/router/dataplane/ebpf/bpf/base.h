/* Units and arithmetic that the other headers share. */
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* Everything is inlined. The law runs under a spin lock, where no call is
 * allowed, and the JITs of 32-bit ARM and MIPS take no BPF-to-BPF calls.
 */
#define INLINE static __always_inline

typedef __s64 duration_t; /* nanoseconds */

#define MICROSECOND 1000LL
#define MILLISECOND 1000000LL
#define SECOND 1000000000LL
#define MAX_UINT32 0xffffffffULL

/* The verifier follows every path, and merges two only if it knows the same of
 * their values. It learns a little at each comparison, so after a few dozen of
 * them hardly any paths merge, and it gives up. opaque() returns its argument
 * with all that forgotten, by adding a zero that the verifier cannot see.
 */
static volatile __u64 unseen_zero;
#define opaque(x) ((__typeof__(x))((x) + unseen_zero))

/* These compare in the type of their first argument, and teach the verifier nothing. */
#define min(a, b) CHOOSE(a, <, b, __COUNTER__)
#define max(a, b) CHOOSE(a, >, b, __COUNTER__)
#define CHOOSE(a, op, b, n) CHOOSE_AS(a, op, b, n)
#define CHOOSE_AS(a, op, b, n)                                 \
	({                                                     \
		__typeof__((a) + 0) left##n = (a), right##n = (b);   \
		left##n = opaque(left##n);                     \
		opaque(left##n op right##n ? left##n : right##n); \
	})
