/* The bits of IP and TCP headers that the router and the host read or write. */
#pragma once

#include "base.h"
#include "protocol_gen.h"

/* In the word at offset 12 of the TCP header, beside those of ACNS. */
#define TCP_PSH 0x0008
#define TCP_AE 0x0100 /* Accurate ECN's */

/* In IPv4's word of flags: More Fragments, and the offset. */
#define IPV4_FRAGMENT 0x3fff

/* The twin of protocol.Data. */
struct bits {
	__u8 ecn;
	bool cmt;
};

INLINE bool bits_open(struct bits bits)
{
	return bits.cmt && bits.ecn != NOT_ECT;
}
