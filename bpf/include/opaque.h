/* For programs with more branches than the verifier can follow.
 *
 * The verifier follows every path, and merges two only if it knows the same of
 * their values. It learns a little at each comparison, so after a few dozen of
 * them hardly any paths merge, and it gives up. opaque() returns its argument
 * with all that forgotten, by adding a zero that the verifier cannot see.
 */
#pragma once

#include "base.h"

static volatile __u64 unseen_zero;
#define opaque(x) ((__typeof__(x))((x) + unseen_zero))

/* From here on, min and max teach the verifier nothing either. */
#undef CHOSEN
#define CHOSEN(x) opaque(x)
