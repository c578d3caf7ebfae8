/* The twin of ../crowd.go. */
#pragma once

#include "level.h"

INLINE void crowd_observe(__u64 *c, bool paced, rate_t rate, rate_t link)
{
	*c -= *c / CROWD_PACKETS;
	if (paced)
		*c += (min(link / max(rate, 1), MAX_FLOWS) << 16) / CROWD_PACKETS;
}

INLINE __u64 crowd_allowance(__u64 c)
{
	return (max(c, FEW_FLOWS << 16) - (FEW_FLOWS << 16)) * FULL_PACKET / FLOWS_PER_PACKET >> 16;
}
