/* RTCP: a repeated Map ends here, and all else goes up with its gates and fences. */
#pragma once

#include "admit.h"
#include "fences.h"
#include "job.h"

/* Longer datagrams go up, so that tail calls are left for their fences. */
#define MAX_REPEATS 12
#define CB_REPEATS 3

/* Returns the length of the RTCP packet at `offset` if it is a Map that is in force, and otherwise 0. */
static __always_inline __u32 note_repeated_map(struct __sk_buff *skb, struct job *job, __u32 offset)
{
	struct {
		__u8 first, type;
		__be16 words;
	} header;
	if (bpf_skb_load_bytes(skb, offset, &header, sizeof(header)) || header.type != APP || header.first & 0x1f)
		return 0;
	struct known_map map = { job->header.stream, job->header.source, 0, skb->ifindex, 4 * (bpf_ntohs(header.words) + 1) };
	map.stream.position = 0;
	if (load_bytes(skb, job, offset, map.length))
		return 0;
	map.content = content_hash(job, job->bytes[0], map.length);
	const __u32 *id = bpf_map_lookup_elem(&known_maps, &map);
	if (!id)
		return 0;
	struct note note = { .at = job->header.at, .id = *id };
	return leave_note(&note) ? 0 : map.length;
}

/* It runs again for each Map of a datagram. */
SEC("classifier")
int mbsrelay_control(struct __sk_buff *skb)
{
	struct job *job = only_entry(&jobs);
	struct shared *state = only_entry(&shared);
	struct counters *totals = only_entry(&counters);
	if (!job || !state || !totals)
		return GO_UP;
	const struct route *route = &job->route;
	/* Behind an Unmap, the same Map is news. And a process that is paused reads its sockets before its notes. */
	if (route->born && ONCE(state->has_known_maps) && !is_any_fence_up(state) &&
	    job->header.at < ONCE(state->expiry_checked) + EXPIRY_CHECK_GAP) {
		const __u32 length = note_repeated_map(skb, job, skb->cb[CB_OFFSET]);
		skb->cb[CB_OFFSET] += length;
		if (skb->cb[CB_OFFSET] == skb->len) {
			totals->consumed++;
			return TC_ACT_SHOT;
		}
		if (length && ++skb->cb[CB_REPEATS] < MAX_REPEATS)
			bpf_tail_call(skb, &stages, STAGE_CONTROL);
	}
	copy_if_early(skb, state, job, route->born);
	skb->cb[CB_WORKER] = route->born ? route->worker : MAX_WORKERS;
	if (route->flags & ROUTE_FENCES_ADDRESS) {
		await_worker(skb, state);
		raise(skb, state, &state->fences[stream_fence(job->header.stream.group.words[3], 0)]);
	}
	if (route->flags & ROUTE_ORDERS_FLOOR && !(route->flags & ROUTE_UNSERVED)) {
		struct meter *meter = bpf_map_lookup_elem(&meters, &route->meter);
		if (meter)
			close_gate(skb, state, meter, route->worker);
	}
	skb->cb[CB_START] = skb->cb[CB_OFFSET] = job->payload;
	bpf_tail_call(skb, &stages, STAGE_FENCES);
	return GO_UP;
}
