/* Runs on a device's egress, and carries out the marks of NFQUEUE's verdicts.
 * It needs neither maps nor the kernel's BTF.
 */
#include "write.h"

char _license[] SEC("license") = "Dual MIT/GPL";

const volatile __u32 mark_mask, mark_ce, mark_fallback;
const volatile __u32 link_header_len;

SEC("tcx/egress")
int acns_write(struct __sk_buff *skb)
{
	__u32 mark = skb->mark & mark_mask;

	if (mark != mark_ce && mark != mark_fallback)
		return TCX_NEXT;
	skb->mark ^= mark;

	struct header h = { .network_at = link_header_len };
	if (find_network(skb, &h.network_at) && decode(skb, &h))
		write_action(skb, &h, mark == mark_fallback ? FALLBACK : MARK);
	return TCX_NEXT;
}
