/* The trend command: what the latest commands say about a loss (the ACNS paper,
 * equations 6 to 8 and 12). random_loss.h decides whether it may be followed.
 */
#pragma once

#include "commands.h"

enum loss_response { LOSS_NONE, LOSS_HOLD, LOSS_FALL_BACK, LOSS_DECREASE };

/* Two bits for each command, the newest lowest, less one: an empty history
 * reads as all normal.
 */
struct trend {
	__u32 history;
};

static __always_inline void trend_record(struct trend *t, enum command command, __u32 times)
{
	__u32 bits = 2 * min(times, MAX_TREND_HISTORY);
	__u64 run = 0x55555555ULL * (command - COMMAND_NORMAL) & ((1ULL << bits) - 1);

	t->history = (__u64)t->history << bits | run;
}

/* The order of answers that arrive together is unknown. Taking the most severe
 * as the newest errs on the side of backing off.
 */
static __always_inline void trend_hear(struct trend *t, const struct answers *answers)
{
	trend_record(t, COMMAND_NORMAL, answers->count[COMMAND_NORMAL]);
	trend_record(t, COMMAND_FREEZE, answers->count[COMMAND_FREEZE]);
	trend_record(t, COMMAND_FALLBACK, answers->count[COMMAND_FALLBACK]);
}

/* The weighted mean of the history, from ONE to 3 * ONE. */
static __always_inline __u32 trend_value(const struct trend *t)
{
	__u32 value = ONE;

	for (int i = 0; i < MAX_TREND_HISTORY; i++)
		value += params.trend.weight[i] * (t->history >> 2 * i & 3);
	return value;
}

/* Judges a loss, and enters it in the history. */
static __always_inline enum loss_response trend_judge(struct trend *t, bool maybe_random)
{
	__u32 value = trend_value(t);
	enum loss_response response = LOSS_DECREASE;

	if (maybe_random && value < params.trend.fallback_from)
		response = LOSS_HOLD;
	else if (maybe_random && value < params.trend.decrease_from)
		response = LOSS_FALL_BACK;
	trend_record(t, response == LOSS_HOLD ? COMMAND_FREEZE : COMMAND_FALLBACK, 1);
	return response;
}
