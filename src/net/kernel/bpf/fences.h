/* A Map or Unmap goes up to the process, and the RTP behind it must not be forwarded by the table
 * as it was. So it raises a fence for what it names, and that RTP goes up too until a worker has
 * caught up. Keys that collide only cause a detour. */
#pragma once

#include "maps.h"

#include <bpf/bpf_endian.h>

#define APP 204
#define APP_HEADER 12
#define FIELD_SUBCHANNEL 0
#define FIELD_GROUP 2
#define FIELD_EARLY_GROUP 3
#define MAX_MESSAGES 24
#define MAX_FIELDS 8
#define GROUP_PREFIX 64
#define SUBCHANNEL_WORDS 10
#define SRTCP_TRAILER 24
/* The purpose tag of the key for subchannel control. */
#define MSCCK 5

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 32;
}

/* Port 0 stands for the whole address. */
static __always_inline __u32 stream_fence(__u32 last_address_word, __be16 port)
{
	return mix(0, (__u64)last_address_word << 16 | port) % FENCES;
}

/* A packet has no timestamp until some socket asks for them. The next one to settle then counts. */
static __always_inline __u64 stamp(struct __sk_buff *skb, __u64 settled)
{
	return skb->tstamp ?: settled + 1;
}

static __always_inline void raise(struct __sk_buff *skb, struct shared *state, __u64 *fence)
{
	__u64 now = stamp(skb, ONCE(state->settled));
	ONCE(*fence) = now;
	ONCE(state->last_fence) = now;
}

static __always_inline int is_fenced(struct shared *state, const struct stream *stream, const struct route *route)
{
	__u64 settled = ONCE(state->settled);
	__u32 word = stream->group.words[3];
	return ONCE(state->last_fence) > settled &&
	       (ONCE(state->common_fence) > settled || ONCE(state->fences[route->group_fence % FENCES]) > settled ||
		ONCE(state->fences[stream_fence(word, stream->port)]) > settled ||
		ONCE(state->fences[stream_fence(word, 0)]) > settled);
}

__noinline int fence_group(struct __sk_buff *skb, __u32 offset, __u64 length)
{
	struct shared *state = only_entry(&shared);
	__u64 words[GROUP_PREFIX / 8] = {}, hash = 0;
	if (length > GROUP_PREFIX)
		length = GROUP_PREFIX;
	if (!state || length < 1 || bpf_skb_load_bytes(skb, offset, words, length))
		return 0;
#pragma unroll
	for (int i = 0; i < GROUP_PREFIX / 8; i++)
		hash = mix(hash, words[i]);
	raise(skb, state, &state->fences[hash % FENCES]);
	return 0;
}

/* Every layout ends with the address, and has its ports in the 32-bit words before that. */
__noinline int fence_subchannel(struct __sk_buff *skb, __u32 offset, __u32 length)
{
	struct shared *state = only_entry(&shared);
	__u32 address;
	if (!state || length < 4 || bpf_skb_load_bytes(skb, offset + length - 4, &address, 4))
		return 0;
	for (__u32 back = 8; back <= 4 * SUBCHANNEL_WORDS && back <= length; back += 4) {
		__be16 word[2];
		if (!bpf_skb_load_bytes(skb, offset + length - back, word, 4) && !word[0] && word[1])
			raise(skb, state, &state->fences[stream_fence(address, word[1])]);
	}
	return 0;
}

/* Returns whether the whole message was read. */
__noinline int fence_message(struct __sk_buff *skb, __u32 offset, __u32 end)
{
	for (int i = 0; i < MAX_FIELDS; i++) {
		__u8 field[2];
		if (offset >= end)
			return 1;
		if (bpf_skb_load_bytes(skb, offset, field, sizeof(field)) || field[0] >= 192)
			return 0;
		if (field[0] == FIELD_SUBCHANNEL)
			fence_subchannel(skb, offset + 2, field[1]);
		else if (field[0] == FIELD_GROUP || field[0] == FIELD_EARLY_GROUP)
			fence_group(skb, offset + 2, field[1]);
		offset += (2 + field[1] + 3) & ~3;
	}
	return offset >= end;
}

static __always_inline int is_subchannel_control(__be32 name)
{
	switch (bpf_ntohl(name)) {
	case 'MCMC':
	case 'MCCP':
	case 'MCSC':
	case 'MCV3':
	case 'MCV5':
	case 'MCDM':
		return 1;
	}
	return 0;
}

/* Returns the length of the RTCP packet at `offset`, or 0 if there is none. */
__noinline int fence_packet(struct __sk_buff *skb, __u32 offset)
{
	struct shared *state = only_entry(&shared);
	struct {
		__u8 first, type;
		__be16 words;
		__be32 ssrc, name;
	} header;
	if (!state || bpf_skb_load_bytes(skb, offset, &header, sizeof(header)) || header.first >> 6 != 2)
		return 0;
	__u32 length = 4 * (bpf_ntohs(header.words) + 1);
	int is_map_or_unmap = header.type == APP && (header.first & 0x1f) <= 1 && is_subchannel_control(header.name);
	if (is_map_or_unmap && !fence_message(skb, offset + APP_HEADER, offset + length))
		raise(skb, state, &state->common_fence);
	return length;
}

static __always_inline int ends_with_mscck(struct __sk_buff *skb, __u32 end)
{
	__u8 tag;
	return !bpf_skb_load_bytes(skb, end - 4, &tag, 1) && tag >> 4 == MSCCK;
}

/* Whether SRTCP may hold a Map or Unmap. Only its first message shows its subtype, and none what it
 * names. The key ID is at the end of the datagram, or of each message. */
__noinline int hides_map(struct __sk_buff *skb, __u32 offset, __u32 end)
{
	struct {
		__u8 first, type;
		__be16 words;
	} header;
	if (bpf_skb_load_bytes(skb, offset, &header, sizeof(header)))
		return 0;
	__u32 first_end = offset + 4 * (bpf_ntohs(header.words) + 1) + SRTCP_TRAILER;
	if (first_end > end || (first_end == end && (header.type != APP || (header.first & 0x1f) > 1)))
		return 0;
	return ends_with_mscck(skb, end) || ends_with_mscck(skb, first_end);
}

/* Raises the fences for every Map and Unmap in the RTCP or SRTCP from `start` to `end`. */
__noinline int fence_datagram(struct __sk_buff *skb, __u32 start, __u32 end)
{
	__u32 offset = start;
	for (int i = 0; i < MAX_MESSAGES; i++) {
		int length = fence_packet(skb, offset);
		offset += length;
		if (offset == end)
			return 0;
		if (length && offset < end)
			continue;
		if (!hides_map(skb, start, end))
			return 0;
		break;
	}
	struct shared *state = only_entry(&shared);
	if (state)
		raise(skb, state, &state->common_fence);
	return 0;
}
