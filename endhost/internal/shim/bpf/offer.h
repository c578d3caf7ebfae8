/* What a client's SYNs carry, and what it learns from their answers.
 *
 * An offer without an answer was lost by chance, or dropped for its bits, or
 * went to a host that is down. Two kinds of extra SYN tell these apart:
 *
 *   twins    the offer, and right behind it the same SYN without bits. The
 *            connection is ACNS if the offer gets through, and plain if not.
 *   a probe  a SYN from another port, for which there is no socket. TCP resets
 *            its answer, so it risks no connection.
 *
 *                   first SYN             second   later
 *   as a rule       offer                 twins    plain; one plain probe
 *   peer silent     twins                 twins    plain; one plain probe
 *   path in doubt   plain; offer probe    plain    plain
 *   path avoided    plain                 plain    plain
 *
 * An offer that fails puts the path in doubt. If a plain SYN is then answered
 * and the offer beside it is not, the path is avoided. If neither is answered
 * the peer is silent, which is not held against the path.
 */
#pragma once

#include "path.h"
#include "socket.h"

#define ECN_SETUP (TCP_ECE | TCP_CWR)
#define HANDSHAKE_BITS (ECN_SETUP | TCP_AE | TCP_CMT)
#define OFFER (ECN_SETUP | TCP_CMT)
#define ACCEPT (TCP_ECE | TCP_CMT)

#define SILENT_FOR (60 * SECOND)
#define LEAST_PATIENCE (50 * MILLISECOND) /* a SYN given up sooner says nothing */

enum opening { OPEN_WITH_OFFER, OPEN_WITH_TWINS, OPEN_WITH_PROBE, OPEN_PLAIN };

static __always_inline struct unanswered unanswered(const struct segment *s, bool offer)
{
	return (struct unanswered){ now(), s->seq, s->key.local_port, s->key.remote_port, offer };
}

/* A program that gives up sends nothing, but its socket is gone. */
static __always_inline bool given_up(struct __sk_buff *skb, const struct segment *s, const struct unanswered *syn)
{
	struct wire_key key = s->key;

	if (!syn->at || now() - syn->at < LEAST_PATIENCE)
		return false;
	key.local_port = syn->local_port;
	key.remote_port = syn->remote_port;
	return socket_state(skb, &key, s->ipv6) != BPF_TCP_SYN_SENT;
}

static __always_inline void note_silence(struct path *path)
{
	path->silent_until = now() + SILENT_FOR;
	path->in_doubt = false;
}

/* Returns the enum opening of a new connection that could offer ACNS. */
__noinline int choose_opening(struct __sk_buff *skb, const struct segment *s)
{
	struct path *path = s ? path_to(&s->key) : NULL;

	if (!s || !path)
		return OPEN_WITH_OFFER;
	struct record *handshake = &path->records[STAGE_HANDSHAKE];
	enum opening opening = OPEN_WITH_OFFER;

	if (avoids_next(handshake) || avoids_next(&path->records[STAGE_DATA]))
		return OPEN_PLAIN;
	if (given_up(skb, s, &path->syn)) {
		path->syn.at = 0;
		opening = OPEN_WITH_TWINS;
		if (!path->syn.offer)
			note_silence(path);
		else if (now() >= path->silent_until && !is_trusted(handshake))
			path->in_doubt = true;
	}
	if (path->in_doubt)
		opening = OPEN_WITH_PROBE;
	else if (now() < path->silent_until || handshake->failures)
		opening = OPEN_WITH_TWINS;
	if (!path->syn.at)
		path->syn = unanswered(s, !path->in_doubt);
	return opening;
}

/* Sends a copy ahead of the packet. It has no socket, so the shim leaves it alone. */
static __always_inline void send_copy(struct __sk_buff *skb, struct segment *s, __u16 flags)
{
	set_flags(skb, s, flags);
	bpf_clone_redirect(skb, skb->ifindex, 0);
}

/* Linux gives even ports to connections and odd ones to listeners, so the probe's
 * is seldom in use towards the same peer.
 */
__noinline int send_probe(struct __sk_buff *skb, struct segment *s, bool offer)
{
	struct path *path = s ? known_path(&s->key) : NULL;

	/* A Fast Open server would act on the data twice. */
	if (!s || !path || s->length)
		return 0;
	struct wire_key key = s->key;

	key.local_port ^= bpf_htons(1);
	if (socket_state(skb, &key, s->ipv6) != BPF_TCP_CLOSE)
		return 0;
	path->probe = unanswered(s, offer);
	path->probe.local_port = key.local_port;
	set_source_port(skb, s, s->key.local_port, key.local_port);
	send_copy(skb, s, (s->flags & ~HANDSHAKE_BITS) | (offer ? OFFER : 0));
	set_source_port(skb, s, key.local_port, s->key.local_port);
	if (!offer)
		note_silence(path); /* until the answer */
	count(EVENT_PROBE_SENT);
	return 0;
}

/* Handles a SYN-ACK that belongs to no connection. */
static __always_inline void read_probe_answer(const struct segment *s)
{
	struct path *path = known_path(&s->key);

	if (!path || !path->probe.at || s->ack != path->probe.isn + 1 ||
	    s->key.local_port != path->probe.local_port || s->key.remote_port != path->probe.remote_port)
		return;
	path->probe.at = path->silent_until = 0;
	path->in_doubt = !path->probe.offer;
	if (path->probe.offer)
		pardon(&path->records[STAGE_HANDSHAKE]);
}

enum syn_answer {
	ANSWER_TO_OFFER,
	ANSWER_AFTER_OFFER, /* to a plain SYN, as far as is known, where the offer had none */
	ANSWER_TO_PLAIN,
	ANSWER_REFUSED,
};

static __always_inline void read_syn_answer(const struct wire_key *key, enum syn_answer answer)
{
	struct path *path = known_path(key);

	if (!path)
		return;
	struct record *handshake = &path->records[STAGE_HANDSHAKE];

	path->syn.at = path->silent_until = 0;
	if (answer == ANSWER_REFUSED)
		return;
	if (answer == ANSWER_TO_OFFER)
		pardon(handshake);
	else if (answer == ANSWER_TO_PLAIN && path->in_doubt)
		avoid(handshake);
	path->in_doubt = answer == ANSWER_AFTER_OFFER && !is_trusted(handshake) && !is_avoided(handshake);
}
