/* The twin of ../framing.go. It needs nothing else of the law. */
#pragma once

#include "base.h"
#include "framing_gen.h"

struct framing {
	__s32 overhead;
	__u16 min_frame;
	__u16 cells;
};

INLINE __u32 framing_size(const struct framing *f, __u32 length)
{
	__u32 size = max(max((__s64)length + f->overhead, (__s64)f->min_frame), 1);

	if (f->cells == CELLS_ATM)
		return (size + ATM_PAYLOAD - 1) / ATM_PAYLOAD * ATM_CELL;
	if (f->cells == CELLS_PTM)
		return size + (size + PTM_PAYLOAD - 1) / PTM_PAYLOAD * (PTM_CELL - PTM_PAYLOAD);
	return size;
}

INLINE __u32 framing_aggregate_size(const struct framing *f, __u32 length, __u32 header_len, __u32 segment_len)
{
	if (segment_len == 0 || length <= header_len)
		return framing_size(f, length);
	__u32 full = (length - header_len - 1) / segment_len;
	return full * framing_size(f, header_len + segment_len) + framing_size(f, length - full * segment_len);
}
