/* Finds a packet's route. */
#pragma once

#include "maps.h"

#include <bpf/bpf_endian.h>

static __always_inline int is_same(const struct address *a, const struct address *b)
{
	return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) | (a->words[2] ^ b->words[2]) |
		 (a->words[3] ^ b->words[3]));
}

/* The first of a stream's routes. shortcuts.rs says why the hash table comes second. */
static __always_inline const struct route *first_route(struct shared *state, const struct stream *stream)
{
	__u32 place = (bpf_ntohl(stream->group.words[3]) + 3 * bpf_ntohs(stream->port)) % SHORTCUTS;
	__u32 index = ONCE(state->shortcuts[place]);
	const struct route_copy *copy = bpf_map_lookup_elem(&copies, &index);
	if (copy && copy->stream.port == stream->port && is_same(&copy->stream.group, &stream->group))
		return &copy->route;
	return bpf_map_lookup_elem(&routes, stream);
}

static __always_inline int admits(struct __sk_buff *skb, struct shared *state, const struct route *route,
				  const struct address *source)
{
	const __u64 interface = ONCE(route->interface);
	return interface < INTERFACES && ONCE(state->ifindexes[interface]) == skb->ifindex &&
	       !(route->flags & ROUTE_HAS_SOURCE && !is_same(&route->source, source));
}

/* The leg whose floor control has named this SSRC, or 0. */
static __always_inline __u32 owner_of(struct shared *state, const struct stream *stream, __u32 ssrc)
{
	const __u64 word = (__u64)bpf_ntohl(stream->group.words[3]) << 32 | ssrc;
	const __u64 claim = ONCE(state->claims[(mix(0, word) >> 32) % CLAIMS]);
	return claim >> 32 == ssrc ? claim : 0;
}

/* The route that admits the packet, from `stream->position` on. */
static __always_inline const struct route *other_route(struct __sk_buff *skb, struct shared *state, struct stream *stream,
						       const struct address *source)
{
#pragma nounroll
	for (int i = 0; i < MAX_ALTERNATIVES; i++, ONCE(stream->position)++) {
		const struct route *route = bpf_map_lookup_elem(&routes, stream);
		if (!route || admits(skb, state, route, source))
			return route;
	}
	return 0;
}
