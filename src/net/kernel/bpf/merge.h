/* Merges a conversation's legs: the steps of forward/merge/mod.rs, on the same memory.
 *
 * A packet that needs the floor's history, or that would alert the control thread, is left to a worker
 * before anything is changed. The gate then keeps the program away until the worker is done. */
#pragma once

#include "before.h"
#include "detours.h"
#include "job.h"
#include "numberings.h"
#include "recent.h"

#define LONGEST_CREDIT 512
/* Ten runs of the stage for gaps then do for any, which leaves tail calls for every sink. */
#define CREDITS_A_RUN 52
#define BLOCKS_A_RUN 7
#define LOCKS 256
/* Longer than a processor takes to send a packet to one sink, in nanoseconds. */
#define SENDING_TIME 40000
/* About 100 microseconds. */
#define MOST_CLOCK_READINGS 3500
/* A division, which the JIT of 32-bit ARM lacks, as a multiplication: 2^48 over a million. */
#define PER_MILLISECOND 281474977ull

/* Legs may arrive on different processors. A lock cannot lie in memory that the process maps. */
struct lock {
	struct bpf_spin_lock lock;
	__u32 padding[15];
};

MAP(locks, BPF_MAP_TYPE_ARRAY, __u32, struct lock, LOCKS, 0);

static __always_inline struct lock *lock_of(const struct route *route)
{
	__u32 index = route->meter % LOCKS;
	return bpf_map_lookup_elem(&locks, &index);
}

/* Returns 0 if the kernel has not yet been given the memory. */
static __always_inline int open_tables(struct merge *merge, struct tables *tables)
{
	const __u32 fast = ONCE(merge->recent.fast);
	*tables = (struct tables){ &merge->recent, fast ? in_arena(fast, FAST_SETS * sizeof(struct set)) : 0 };
	return !fast || tables->fast;
}

static __always_inline int shares_address(const struct job *job, const struct merge *merge)
{
	return ONCE(merge->shared_addresses) >> job->route.leg % LEGS & 1;
}

/* For a packet that is no copy of another leg's. */
static __always_inline int may_alert(const struct job *job, const struct merge *merge, const struct tables *tables,
				     const struct packet_key *key)
{
	const struct divergence *divergence = &merge->divergence;
	const __u64 at = job->header.at;
	if (!merge->asked_to_grow && is_crowded(tables, key, at))
		return 1;
	if (!job->is_rtp || divergence->last_first == job->route.leg)
		return 0;
	if (divergence->turns == TURNS - 1)
		return 1;
	if (divergence->last_copy && at < divergence->last_copy + LONGEST_LAG)
		return 0;
	const __u64 other = find(tables, key, NUMBER_MASK, at);
	return other && leg_of(other) != job->route.leg;
}

static __always_inline void count_on_leg(struct job *job, const struct merge *merge, struct meter *own)
{
	count_packet(own, job->length);
	if (shares_address(job, merge)) {
		choose_spare(job, own, &job->on_leg);
		search(job, own, ~0, 1, &job->on_leg);
		record_first_copy(own, &job->sample, job->header.at, ONCE(job->best_place), &job->on_leg);
		return;
	}
	record_rtp(own, &job->sample, job->header.at, &job->on_leg);
	job->first_credit = first_missed(&job->on_leg, &job->sample);
	job->credits = job->on_leg.missed < LONGEST_CREDIT ? job->on_leg.missed : LONGEST_CREDIT;
}

static __always_inline void note_copy(struct job *job, struct merge *merge, __u64 first)
{
	const __u64 age = age_of(first, job->header.at), lag = age > CLOCK_SLACK ? (age - CLOCK_SLACK) << CLOCK_SHIFT : 0;
	merge->divergence.turns = merge->divergence.mismatches = 0;
	merge->divergence.last_copy = job->header.at;
	merge->lags[job->route.leg % LEGS] = (lag < MERGE_MEMORY ? lag : MERGE_MEMORY) * PER_MILLISECOND / (1ull << 48) + 1;
	merge->lags[leg_of(first)] = 1;
	if ((first >> 16 & 15) != SET_ASIDE && !shares_address(job, merge))
		*numbering_of_leg(job, merge) = (first >> 16 & 15) + 1;
}

static __always_inline void admit_first(struct job *job, struct merge *merge, const struct tables *tables,
					const struct packet_key *key, struct meter *meter)
{
	choose(job, merge, meter, !shares_address(job, merge));
	if (merge->divergence.last_first != job->route.leg) {
		merge->divergence.last_first = job->route.leg;
		merge->divergence.turns = (merge->divergence.turns + 1) % TURNS;
	}
	remember(job, tables, key, ONCE(job->tracked.tracker));
	const __u32 tracker = ONCE(job->tracked.tracker) % SENDERS;
	if (ONCE(job->best_place) == NO_PLACE)
		merge->numberings.serials[tracker] = ++merge->numberings.last_serial;
	if (!shares_address(job, merge))
		*numbering_of_leg(job, merge) = tracker + 1;
	record_first_copy(meter, &job->sample, job->header.at, ONCE(job->best_place), &job->tracked);
	const __u32 leg = ONCE(job->route.leg) % LEGS;
	if (!is_late(&job->tracked)) {
		merge->leader = (job->header.at & ~15ull) | leg;
		merge->leader_processor = job->processor;
	}
	merge->shares[leg].first++;
	merge->shares[leg].repaired += job->tracked.sequencing == RECOVERED;
}

static __always_inline int is_copy(struct job *job, const struct merge *merge)
{
	const __u64 first = ONCE(job->first);
	return first && (leg_of(first) != job->route.leg ? (first >> 16 & 15) != SET_ASIDE : shares_address(job, merge));
}

/* These two return whether they have decided. */

static __always_inline int admit_rtp(struct job *job, struct merge *merge, const struct tables *tables,
				     struct meter *meter, struct meter *own, __u64 content)
{
	const __u64 at = job->header.at;
	const struct packet_key key = key_of_rtp(job->sample.sender, job->sample.sequence, content);
	ONCE(job->first) = find(tables, &key, TAG_MASK, at);
	const __u32 leg = job->route.leg % LEGS;
	if (job->may_wait &&
	    (merge->withheld_legs >> leg & 1 || (!is_copy(job, merge) && may_alert(job, merge, tables, &key))))
		return 0;
	if (!ONCE(job->first) && may_be_from_before(job, merge, meter, shares_address(job, merge)))
		ONCE(job->first) = find_before(job, merge, shares_address(job, merge));
	else if (ONCE(job->first) && at < merge->before_until && leg_of(job->first) == merge->before.leg && leg != merge->before.leg)
		note_caught_up(job, &merge->before);
	ONCE(job->is_duplicate) = is_copy(job, merge);
	if (ONCE(job->is_duplicate) && leg_of(ONCE(job->first)) == leg)
		return 1;
	count_on_leg(job, merge, own);
	const int is_on_same_leg = leg_of(ONCE(job->first)) == ONCE(job->route.leg);
	if (ONCE(job->first) && !is_on_same_leg)
		note_copy(job, merge, ONCE(job->first));
	if (ONCE(job->is_duplicate))
		return 1;
	count_packet(meter, job->length);
	if (ONCE(job->first) && is_on_same_leg && (job->on_leg.sequencing == DUPLICATE || job->on_leg.sequencing == FIRST))
		meter->duplicates++;
	else
		admit_first(job, merge, tables, &key, meter);
	return 1;
}

static __always_inline int admit_opaque(struct job *job, struct merge *merge, const struct tables *tables,
					struct meter *meter, struct meter *own, __u64 content)
{
	const struct packet_key key = { content, content & TAG_MASK };
	const __u64 first = find(tables, &key, TAG_MASK, job->header.at);
	if (!first && job->may_wait && may_alert(job, merge, tables, &key))
		return 0;
	own->last_other = job->header.at;
	job->is_duplicate = first && (leg_of(first) != job->route.leg || shares_address(job, merge));
	if (!job->is_duplicate) {
		meter->data++;
		meter->last_other = job->header.at;
	}
	if (!first)
		remember(job, tables, &key, 0);
	return 1;
}

/* With many calls, each of these misses the cache. Asked for together, they take the time of one. */
static __always_inline void touch_lines(const struct job *job, struct merge *merge, struct meter *meter, struct meter *own)
{
	const struct packet_key key = key_of_rtp(job->sample.sender, job->sample.sequence, 0);
	const __u32 print = job->sample.sequence % FINGERPRINTS;
	(void)ONCE(merge->recent.slow[key.index % SLOW_SETS].ways[0]);
	(void)ONCE(merge->recent.seed);
	(void)ONCE(merge->leader);
	(void)ONCE(merge->lags[0]);
	(void)ONCE(merge->numberings.last_serial);
	(void)ONCE(own->packets);
	(void)ONCE(own->prints.owner);
	(void)ONCE(own->prints.by_sequence[print]);
	(void)ONCE(meter->prints.owner);
	(void)ONCE(meter->prints.by_sequence[print]);
}

/* Another processor may still be sending the packet before this one, which must not be overtaken. So this
 * waits a moment, in which that processor most likely takes its own copy of this one too. */
static __always_inline void give_way(struct job *job, struct merge *merge, const struct tables *tables)
{
	const struct packet_key key = key_of_rtp(job->sample.sender, job->sample.sequence, 0);
	const __u64 leader = ONCE(merge->leader);
	const __u64 sent = leader + SENDING_TIME * job->route.sink_count;
	if (job->header.at > sent || find(tables, &key, NUMBER_MASK, job->header.at))
		return;
#pragma nounroll
	for (int i = 0; i < MOST_CLOCK_READINGS; i++)
		if (ONCE(merge->leader) != leader || clock_now() > sent)
			break;
	job->header.at = clock_now();
}

static __always_inline int try_merging(struct shared *state, struct job *job, struct meter *meter)
{
	struct merge *merge = in_arena(job->route.merge, sizeof(struct merge));
	if (!merge)
		return 0;
	struct meter *own = in_arena(job->route.leg_meter, sizeof(struct meter));
	if (!own)
		return 0;
	touch_lines(job, merge, meter, own);
	if (job->route.flags & ROUTE_EXPIRES && job->may_wait && may_have_expired(state, own, job->header.at))
		return 0;
	/* A server may give each leg its own payload type, and the number is in the key. */
	const __u64 content = content_hash(job, job->is_rtp ? job->bytes[0] >> 32 << 32 : job->bytes[0], job->length);
	struct lock *lock = lock_of(&job->route);
	struct tables tables;
	if (!lock || !open_tables(merge, &tables) || merge->divergence.kept != EVERY_LEG)
		return 0;
	job->processor = bpf_get_smp_processor_id();
	if (job->is_rtp && merge->leader_processor != job->processor)
		give_way(job, merge, &tables);
	bpf_spin_lock(&lock->lock);
	const __u64 mixed = seeded(&merge->recent, content, job->header.at);
	ONCE(job->index) = job->is_rtp ? admit_rtp(job, merge, &tables, meter, own, mixed) :
					 admit_opaque(job, merge, &tables, meter, own, mixed);
	bpf_spin_unlock(&lock->lock);
	return ONCE(job->index);
}

SEC("classifier")
int mbsrelay_merge(struct __sk_buff *skb)
{
	struct job *job = only_entry(&jobs);
	struct shared *state = only_entry(&shared);
	struct counters *totals = only_entry(&counters);
	if (!job || !state || !totals)
		return GO_UP;
	struct meter *meter = bpf_map_lookup_elem(&meters, &job->route.meter);
	if (!meter)
		return GO_UP;
	job->tracked = (struct tracked){};
	job->credits = 0;
	if (!try_merging(state, job, meter))
		return take_detour(skb, state, meter, job->route.worker, DETOUR_OTHER);
	if (job->credits || job->tracked.missed || is_late(&job->tracked)) {
		count_gaps(totals, &job->tracked);
		job->missed = job->tracked.missed < 32 * LOSS_BLOCKS ? job->tracked.missed : 32 * LOSS_BLOCKS;
		job->first_missed = first_missed(&job->tracked, &job->sample) + job->tracked.missed - job->missed;
		bpf_tail_call(skb, &stages, STAGE_GAPS);
	}
	bpf_tail_call(skb, &stages, STAGE_DELIVER);
	return TC_ACT_SHOT;
}

/* Notes what the conversation has lost, and credits the legs that had made up for this one's losses. */
SEC("classifier")
int mbsrelay_gaps(struct __sk_buff *skb)
{
	struct job *job = only_entry(&jobs);
	if (!job)
		return TC_ACT_SHOT;
	struct merge *merge = in_arena(job->route.merge, sizeof(struct merge));
	struct lock *lock = lock_of(&job->route);
	struct tables tables;
	if (merge && lock && open_tables(merge, &tables)) {
		bpf_spin_lock(&lock->lock);
#pragma nounroll
		for (int i = 0; i < CREDITS_A_RUN && ONCE(job->credits); i++, job->credits--) {
			const struct packet_key key = key_of_rtp(job->sample.sender, job->first_credit++, 0);
			const __u64 other = find(&tables, &key, NUMBER_MASK, job->header.at);
			if (other && leg_of(other) != job->route.leg)
				merge->shares[leg_of(other)].repaired++;
		}
#pragma nounroll
		for (int i = 0; i < BLOCKS_A_RUN && ONCE(job->missed); i++)
			note_missing(job, &merge->losses);
		if (job->tracked.missed || is_late(&job->tracked))
			note_arrival(job, &merge->losses);
		bpf_spin_unlock(&lock->lock);
		if (job->credits || job->missed)
			bpf_tail_call(skb, &stages, STAGE_GAPS);
	}
	bpf_tail_call(skb, &stages, STAGE_DELIVER);
	return TC_ACT_SHOT;
}
