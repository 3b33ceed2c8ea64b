/* Whether the program takes a packet of a mirrored stream, and the accounting if it does. */
#pragma once

#include "detours.h"
#include "job.h"
#include "merge.h"
#include "send.h"

/* A leg is young for longer than the control thread takes to join it. */
#define YOUNG SECOND

/* Speech may follow its Map so closely that no socket is there yet. The worker that has the Map gets a
 * copy, and forward/first_words.rs sees to it that only one of the two is used. */
static __always_inline void copy_if_early(struct __sk_buff *skb, struct shared *state, struct job *job, __u32 born)
{
	const __u32 worker = ONCE(state->map_worker) % MAX_WORKERS;
	if (ONCE(state->fenced_by_worker[worker]) <= ONCE(state->settled_by_worker[worker]) ||
	    (born && short_time(job->header.at) - born > short_time(YOUNG)) ||
	    !is_fenced(skb, state, &job->header.stream, FENCES) || load_payload(skb, job))
		return;
	ONCE(state->last_early) = job->header.at;
	copy_to_worker(state, job, worker, COPY_OF_EARLY);
}

/* Whether something that has gone up before the packet must be dealt with first. */
static __always_inline int must_wait(struct __sk_buff *skb, struct shared *state, const struct stream *stream,
				     const struct route *route, struct meter *meter, __u64 now)
{
	return is_gate_closed(state, meter) || is_fenced(skb, state, stream, route->group_fence) ||
	       (route->flags & ROUTE_EXPIRES && may_have_expired(state, meter, now));
}

static __always_inline void record_on_lone_leg(struct meter *meter, struct counters *totals, const struct stream *stream,
					       const struct route *route, const struct sample *sample, __u64 now,
					       struct tracked *tracked)
{
	/* A conversation's audio and video may arrive on different processors. */
	if (has_atomics) {
		__sync_fetch_and_add(&meter->packets, 1);
		__sync_fetch_and_add(&meter->bytes, sample->length);
	} else {
		count_packet(meter, sample->length);
	}
	record_rtp(meter, sample, now, tracked);
	if (!ONCE(tracked->missed) && !is_late(tracked))
		return;
	count_gaps(totals, tracked);
	/* A second leg may yet join, lag, and bring what is missing. */
	struct note note = {
		.at = now,
		.stream = *stream,
		.meter = route->meter,
		.sender = sample->sender,
		.sequence = sample->sequence,
		.first_missed = first_missed(tracked, sample),
		.missed = tracked->missed,
	};
	leave_note(&note);
}

/* For all but the plainest routes. */
SEC("classifier")
int mbsrelay_admit(struct __sk_buff *skb)
{
	struct job *job = only_entry(&jobs);
	struct shared *state = only_entry(&shared);
	struct counters *totals = only_entry(&counters);
	if (!job || !state || !totals)
		return GO_UP;
	const struct route *route = &job->route;
	struct meter *meter = route->flags & ROUTE_UNSERVED ? 0 : bpf_map_lookup_elem(&meters, &route->meter);
	if (!meter) {
		copy_if_early(skb, state, job, route->born);
		return GO_UP;
	}
	const __u64 now = job->header.at;
	int cause = job->cause ?: route->flags & ROUTE_LEAVES_ALL ? DETOUR_OTHER : obstacle_on_route(skb, state, job);
	job->may_wait = !(route->flags & ROUTE_NEVER_WAITS);
	const int is_full = !cause && is_a_ring_full(route);
	if (!cause && job->may_wait && (is_full || must_wait(skb, state, &job->header.stream, route, meter, now))) {
		/* On a shared port, what waits for the worker may give the speech to another group. */
		job->may_wait = job->header.stream.owner ||
				!has_waited_in_vain(meter, ONCE(state->settled_by_worker[route->worker % MAX_WORKERS]), now);
		if (job->may_wait)
			cause = is_full ? DETOUR_RING_FULL : DETOUR_OTHER;
	}
	if (cause) {
		copy_if_early(skb, state, job, route->born);
		return take_detour(skb, state, meter, route->worker, cause);
	}
	if (needs_payload(route) && load_payload(skb, job))
		return GO_UP;
	job->is_duplicate = 0;
	if (route->flags & (ROUTE_UNWANTED | ROUTE_UNASSOCIATED))
		meter->last_other = now;
	else if (!route->merge)
		record_on_lone_leg(meter, totals, &job->header.stream, route, &job->sample, now, &job->tracked);
	if (route->merge)
		bpf_tail_call(skb, &stages, STAGE_MERGE);
	else
		bpf_tail_call(skb, &stages, STAGE_DELIVER);
	return GO_UP;
}
