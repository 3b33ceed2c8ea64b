/* The steps of forward/merge/before.rs, on the same memory. */
#pragma once

#include "job.h"
#include "numberings.h"
#include "recent.h"

#define LAG_JITTER (100 * MILLISECOND)

static __always_inline void note_caught_up(const struct job *job, struct before_merge *before)
{
	__u64 *caught_up = &before->caught_up[job->route.leg % LEGS];
	if (job->header.at < *caught_up)
		*caught_up = job->header.at;
}

/* Whether the packet may be one that the first leg delivered while it was alone. */
static __always_inline int may_be_from_before(struct job *job, const struct merge *merge, const struct meter *meter,
					      int shares_address)
{
	const __u64 at = job->header.at, caught_up = merge->before.caught_up[job->route.leg % LEGS];
	if (at >= merge->before_until)
		return 0;
	if (!shares_address)
		return at <= caught_up || at - caught_up <= LAG_JITTER;
#pragma unroll
	for (int i = 0; i < SENDERS; i++)
		if (follows(&meter->senders[i], &job->sample) && (__u16)(job->sample.sequence - meter->senders[i].highest) == 1)
			return 0;
	return 1;
}

static __always_inline int is_latest(const struct before_merge *before, const struct tracker *tracker)
{
#pragma unroll
	for (int i = 0; i < SENDERS; i++)
		if (arrived(&before->trackers[i]) > arrived(tracker))
			return 0;
	return 1;
}

/* The entry that the packet would have had among the recent ones, or 0. */
static __always_inline __u64 find_before(struct job *job, struct merge *merge, int shares_address)
{
	struct before_merge *before = &merge->before;
	const struct sample *sample = &job->sample;
	ONCE(job->index) = is_missing(job, &merge->losses);
	const int is_lost = ONCE(job->index);
	ONCE(job->index) = SENDERS;
#pragma unroll
	for (int i = SENDERS - 1; i >= 0; i--)
		if (follows(&before->trackers[i], sample))
			ONCE(job->index) = i;
	const __u64 index = ONCE(job->index), bit = 1 << job->route.leg % LEGS;
	if (index >= SENDERS)
		return 0;
	const struct tracker *tracker = &before->trackers[ONCE(job->index) % SENDERS];
	const struct distance apart = distance_from(tracker, sample, job->header.at);
	ONCE(job->place) = place_of(tracker, sample, &apart);
	const __s64 place = ONCE(job->place), behind = -place, delay_change = apart.elapsed - apart.sent_apart;
	if (place > 0) {
		if (place != NO_PLACE && apart.ticks > 0 && delay_change >= 0 && is_latest(before, tracker) &&
		    is_plausible(tracker, sample, &apart, place))
			note_caught_up(job, before);
		return 0;
	}
	if (is_free(tracker, behind, is_lost))
		return 0;
	const int is_owner = before->prints.owner == sample->sender;
	int is_same = !(apart.ticks > 0 || (shares_address && is_owner && before->prints.depth));
	if (is_owner && behind < before->prints.depth)
		is_same = before->prints.by_sequence[sample->sequence % FINGERPRINTS] == sample->fingerprint;
	const int was_doubted = before->doubted & bit;
	if (!is_same || is_overdue(tracker, sample, &apart)) {
		before->doubted |= bit;
		return 0;
	}
	before->doubted &= ~bit;
	const __s64 lag = delay_change < MAX_REPAIR_LATENESS ? delay_change : MAX_REPAIR_LATENESS;
	const __u64 first_at = job->header.at - (lag < 0 ? 0 : lag);
	return was_doubted ? 0 : TAG_MASK | (before->leg % LEGS) << 20 | index << 16 | (first_at >> CLOCK_SHIFT & CLOCK_MASK);
}
