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
#define MAX_FIELDS 8
#define GROUP_PREFIX 64
#define SUBCHANNEL_WORDS 10
#define SRTCP_TRAILER 24
#define UNMAP 1
/* The purpose tags of the keys for subchannel control and for floor control. */
#define MKFC 4
#define MSCCK 5
#define MUSIK 6

/* What one run of the fence stage hands to the next, as indexes into `skb->cb`. */
#define CB_START 0
#define CB_OFFSET 1
/* The worker that gets the datagram, or MAX_WORKERS if none is known to. */
#define CB_WORKER 2

/* Port 0 stands for the whole address. */
static __always_inline __u32 stream_fence(__u32 last_address_word, __be16 port)
{
	return mix(0, (__u64)last_address_word << 16 | port) % FENCES;
}

/* A packet has no timestamp until some socket asks for them. The next one to settle then counts. */
static __always_inline __u64 stamp(struct __sk_buff *skb, __u64 settled)
{
	return skb->tstamp ?: settled + MAX_WORKERS;
}

static __always_inline void raise(struct __sk_buff *skb, struct shared *state, __u64 *fence)
{
	__u64 now = stamp(skb, ONCE(state->settled));
	ONCE(*fence) = now;
	ONCE(state->last_fence) = now;
}

/* No other worker's progress lowers the fences of this datagram; see `Progress::settle`. */
static __always_inline void await_worker(struct __sk_buff *skb, struct shared *state)
{
	const __u32 worker = skb->cb[CB_WORKER];
	if (worker < MAX_WORKERS) {
		ONCE(state->fenced_by_worker[worker % MAX_WORKERS]) = stamp(skb, ONCE(state->settled));
		ONCE(state->map_worker) = worker;
	}
}

/* A fence that lies far ahead of the packet was raised before the wall clock was set back. */
static __always_inline int stands(__u64 fence, __u64 settled, __u64 now)
{
	return fence > settled && fence < now + SECOND;
}

static __always_inline int is_any_fence_up(struct shared *state)
{
	return ONCE(state->last_fence) > ONCE(state->settled);
}

/* `group_fence` is FENCES for a stream of no group. */
static __always_inline int is_fenced(struct __sk_buff *skb, struct shared *state, const struct stream *stream,
				     __u32 group_fence)
{
	if (!is_any_fence_up(state))
		return 0;
	__u64 settled = ONCE(state->settled), now = stamp(skb, ONCE(state->last_fence));
	__u32 word = stream->group.words[3];
	return stands(ONCE(state->common_fence), settled, now) ||
	       (group_fence < FENCES && stands(ONCE(state->fences[group_fence % FENCES]), settled, now)) ||
	       stands(ONCE(state->fences[stream_fence(word, stream->port)]), settled, now) ||
	       stands(ONCE(state->fences[stream_fence(word, 0)]), settled, now);
}

static __always_inline void fence_group(struct __sk_buff *skb, struct shared *state, __u32 offset, __u64 length)
{
	__u64 words[GROUP_PREFIX / 8] = {}, hash = 0;
	if (load_up_to_64(skb, offset, words, length))
		return;
#pragma unroll
	for (int i = 0; i < GROUP_PREFIX / 8; i++)
		hash = mix(hash, words[i]);
	raise(skb, state, &state->fences[hash % FENCES]);
}

/* Every layout ends with the address, and has its ports in the 32-bit words before that. */
static __always_inline void fence_subchannel(struct __sk_buff *skb, struct shared *state, __u32 offset, __u32 length)
{
	__u32 address;
	if (length < 4 || bpf_skb_load_bytes(skb, offset + length - 4, &address, 4))
		return;
#pragma nounroll
	for (__u32 back = 8; back <= 4 * SUBCHANNEL_WORDS && back <= length; back += 4) {
		__be16 word[2];
		if (!bpf_skb_load_bytes(skb, offset + length - back, word, 4) && !word[0] && word[1])
			raise(skb, state, &state->fences[stream_fence(address, word[1])]);
	}
}

/* Returns whether the whole message was read. */
static __always_inline int fence_message(struct __sk_buff *skb, struct shared *state, __u32 offset, __u32 end)
{
#pragma nounroll
	for (int i = 0; i < MAX_FIELDS; i++) {
		__u8 field[2];
		if (offset >= end)
			return 1;
		if (bpf_skb_load_bytes(skb, offset, field, sizeof(field)) || field[0] >= 192)
			return 0;
		if (field[0] == FIELD_SUBCHANNEL)
			fence_subchannel(skb, state, offset + 2, field[1]);
		else if (field[0] == FIELD_GROUP || field[0] == FIELD_EARLY_GROUP)
			fence_group(skb, state, offset + 2, field[1]);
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
	case 'MCDS':
		return 1;
	}
	return 0;
}

/* Returns the length of the RTCP packet at `offset`, or 0 if there is none. */
static __always_inline __u32 fence_packet(struct __sk_buff *skb, struct shared *state, __u32 offset)
{
	struct {
		__u8 first, type;
		__be16 words;
		__be32 ssrc, name;
	} header;
	if (bpf_skb_load_bytes(skb, offset, &header, sizeof(header)) || header.first >> 6 != 2)
		return 0;
	__u32 length = 4 * (bpf_ntohs(header.words) + 1);
	int is_map_or_unmap = header.type == APP && (header.first & 0x1f) <= 1 && is_subchannel_control(header.name);
	if (!is_map_or_unmap)
		return length;
	await_worker(skb, state);
	if (!fence_message(skb, state, offset + APP_HEADER, offset + length))
		raise(skb, state, &state->common_fence);
	return length;
}

/* An Unmap counts under a key for floor control too. */
static __always_inline int ends_with_control_key(struct __sk_buff *skb, __u32 end, int may_be_unmap)
{
	__u8 tag;
	if (bpf_skb_load_bytes(skb, end - 4, &tag, 1))
		return 0;
	return tag >> 4 == MSCCK || (may_be_unmap && (tag >> 4 == MUSIK || tag >> 4 == MKFC));
}

/* Whether SRTCP may hold a Map or Unmap. Only its first message shows its subtype, and none what it
 * names. The key ID is at the end of the datagram, or of each message. */
static __always_inline int hides_map(struct __sk_buff *skb, __u32 offset, __u32 end)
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
	int may_be_unmap = first_end != end || (header.first & 0x1f) == UNMAP;
	return ends_with_control_key(skb, end, may_be_unmap) || ends_with_control_key(skb, first_end, may_be_unmap);
}

/* Raises the fences for every Map and Unmap in RTCP or SRTCP, and passes it up. It reads one RTCP packet
 * and runs again for the next, so the verifier has no loop over them to follow. */
SEC("classifier")
int mbsrelay_fences(struct __sk_buff *skb)
{
	struct shared *state = only_entry(&shared);
	if (!state)
		return GO_UP;
	__u32 length = fence_packet(skb, state, skb->cb[CB_OFFSET]);
	__u32 next = skb->cb[CB_OFFSET] + length;
	if (next == skb->len)
		return GO_UP;
	if (length && next < skb->len) {
		skb->cb[CB_OFFSET] = next;
		/* This returns after about 30 packets, which is the kernel's limit on such calls. */
		bpf_tail_call(skb, &stages, STAGE_FENCES);
	} else if (!hides_map(skb, skb->cb[CB_START], skb->len)) {
		return GO_UP;
	}
	await_worker(skb, state);
	raise(skb, state, &state->common_fence);
	return GO_UP;
}
