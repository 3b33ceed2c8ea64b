/* Decides who gets a packet that has been accounted for: sinks, rings and the relay. */
#pragma once

#include "job.h"
#include "maps.h"
#include "send.h"

static __always_inline int is_own_speech(const struct job *job)
{
	const struct route *route = &job->route;
	const __u32 ssrc = job->sample.sender ^ (route->flow == FLOW_AUDIO ? AUDIO_SALT : 0);
#pragma unroll
	for (int i = 0; i < OWN_SSRCS; i++)
		if (i < route->own_ssrc_count && route->own_ssrcs[i] == ssrc)
			return job->is_rtp;
	return 0;
}

/* Returns the UDP sinks that are to have it, one bit for each. */
static __always_inline __u32 share_out(struct shared *state, struct job *job, struct counters *totals)
{
	const struct route *route = &job->route;
	const __u32 flags = route->flags;
	if (flags & (ROUTE_UNWANTED | ROUTE_UNASSOCIATED)) {
		*(flags & ROUTE_UNWANTED ? &totals->unwanted : &totals->unassociated) += 1;
		return 0;
	}
	if (flags & (job->is_duplicate ? ROUTE_COPIES_DUPLICATES : ROUTE_COPIES_UP) &&
	    copy_to_worker(state, job, route->worker, job->is_duplicate ? COPY_OF_DUPLICATE : COPY_OF_FORWARDED))
		totals->lost_copies += !job->is_duplicate;
	if (job->is_duplicate) {
		totals->duplicates++;
		return 0;
	}
	const int is_own = is_own_speech(job);
	const int is_unrecorded = flags & (is_own ? ROUTE_RECORDS_OWN_SPEECH : ROUTE_RECORDS) &&
				  copy_to_ring(job, RECORDER_RING, BPF_RB_NO_WAKEUP);
	totals->lost_copies += is_unrecorded;
	if (is_own) {
		struct meter *meter = bpf_map_lookup_elem(&meters, &route->meter);
		if (meter) {
			meter->own_speech++;
			meter->bytes -= job->length;
		}
		totals->own_speech++;
		return route->own_takers;
	}
	if (is_unrecorded && !route->sink_count) {
		totals->failed++;
		return 0;
	}
	*(route->flow == FLOW_DATA ? &totals->data : &totals->packets) += 1;
	totals->bytes += job->length;
	return (1 << route->sink_count) - 1;
}

SEC("classifier")
int mbsrelay_deliver(struct __sk_buff *skb)
{
	struct job *job = only_entry(&jobs);
	struct shared *state = only_entry(&shared);
	struct counters *totals = only_entry(&counters);
	if (!job || !state || !totals)
		return TC_ACT_SHOT;
	job->waiting = share_out(state, job, totals);
	if (job->route.flags & ROUTE_RELAYS && job->header.source_port != bpf_htons(RELAY_SOURCE_PORT))
		job->waiting |= 1 << RELAY;
	if (!job->waiting)
		return TC_ACT_SHOT;
	if (!prepare_frame(skb, job->has_link_header))
		bpf_tail_call(skb, &stages, STAGE_FAN_OUT);
	totals->lost_copies++;
	return TC_ACT_SHOT;
}
