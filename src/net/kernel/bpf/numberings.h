/* The steps of forward/merge/numberings.rs, on the same memory. Each leaves a tracker in `result` and
 * the packet's place there in `job->best_place`. */
#pragma once

#include "job.h"
#include "recent.h"

static __always_inline int is_free(const struct tracker *tracker, __s64 behind, int is_missing)
{
	return behind < WINDOW ? !(tracker->window >> behind & 1) : behind >= tracker->span || is_missing;
}

static __always_inline int is_overdue(const struct tracker *tracker, const struct sample *sample, const struct distance *apart)
{
	return apart->elapsed - apart->sent_apart > MAX_LATENESS && (sample->tick == TICK(90000) || speech_frame(tracker, sample));
}

static __always_inline __s64 free_place(const struct tracker *tracker, const struct sample *sample,
					const struct distance *apart, int is_missing)
{
	const __s64 place = place_of(tracker, sample, apart);
	return place > 0 || is_free(tracker, -place, is_missing) ? place : NO_PLACE;
}

static __always_inline int is_plausible(const struct tracker *tracker, const struct sample *sample,
					const struct distance *apart, __s64 place)
{
	const __s64 distance = place > 0 ? place : -place, ticks = place > 0 ? apart->ticks : -apart->ticks;
	const int is_video = sample->tick == TICK(90000) || !tracker->step;
	if (is_video ? distance > 64 && ticks < 8 * distance : distance > 4 && ticks < 80 * distance)
		return 0;
	return place > 0 || distance < tracker->span || !is_overdue(tracker, sample, apart);
}

/* `allowed` has a bit for each tracker. It changes nothing unless one has a place. */
static __always_inline void search(struct job *job, const struct meter *meter, __u32 allowed, int is_missing,
				   struct tracked *result)
{
	const struct sample *sample = &job->sample;
	job->latest = job->best_arrived = 0;
#pragma unroll
	for (int i = 0; i < SENDERS; i++)
		if (follows(&meter->senders[i], sample) && arrived(&meter->senders[i]) > ONCE(job->latest))
			ONCE(job->latest) = arrived(&meter->senders[i]);
#pragma nounroll
	for (__u32 i = 0; i < SENDERS; i++) {
		const struct tracker *tracker = &meter->senders[i];
		const __u64 heard = arrived(tracker), now = job->header.at;
		if (!(allowed >> i & 1) || !follows(tracker, sample) || heard < job->best_arrived ||
		    (heard != job->latest && now >= heard + MERGE_MEMORY))
			continue;
		const struct distance apart = distance_from(tracker, sample, now);
		ONCE(job->place) = free_place(tracker, sample, &apart, is_missing);
		const __s64 place = ONCE(job->place);
		if (place != NO_PLACE && is_plausible(tracker, sample, &apart, place)) {
			job->best_arrived = heard;
			job->best_place = place;
			result->tracker = i;
		}
	}
}

static __always_inline void choose_spare(struct job *job, const struct meter *meter, struct tracked *result)
{
	ONCE(job->best_place) = NO_PLACE;
	ONCE(result->tracker) = spare_tracker(meter);
}

static __always_inline __u8 *numbering_of_leg(struct job *job, struct merge *merge)
{
	return &merge->numberings.of_legs[job->route.leg % LEGS][ONCE(job->on_leg.tracker) % SENDERS];
}

/* Chooses the numbering that the leg is in, if that has a place. Returns the trackers to search. */
static __always_inline __u32 choose_by_leg(struct job *job, struct merge *merge, struct meter *meter)
{
	const __u32 known = *numbering_of_leg(job, merge), index = (known - 1) % SENDERS;
	const struct tracker *tracker = &meter->senders[index];
	__u32 allowed = 0;
	if (job->on_leg.sequencing == FIRST || !known || !follows(tracker, &job->sample))
		return ~0;
	if (job->on_leg.sequencing == STRAY_BEHIND) {
		const __u8 *serials = merge->numberings.serials;
#pragma unroll
		for (int i = 0; i < SENDERS; i++)
			allowed |= ((__s8)(serials[i] - serials[index]) > 0) << i;
		return allowed;
	}
	const struct distance apart = distance_from(tracker, &job->sample, job->header.at);
	ONCE(job->best_place) = free_place(tracker, &job->sample, &apart, 1);
	if (ONCE(job->best_place) == NO_PLACE)
		return ~0;
	job->tracked.tracker = index;
	if (job->best_place < 2)
		return 0;
#pragma unroll
	for (int i = 0; i < SENDERS; i++)
		allowed |= (arrived(&meter->senders[i]) > arrived(tracker)) << i;
	return allowed;
}

static __always_inline void choose(struct job *job, struct merge *merge, struct meter *meter, int knows_leg)
{
	ONCE(job->best_place) = NO_PLACE;
	ONCE(job->allowed) = knows_leg ? choose_by_leg(job, merge, meter) : ~0;
	if (ONCE(job->allowed)) {
		ONCE(job->index) = is_missing(job, &merge->losses);
		search(job, meter, ONCE(job->allowed), ONCE(job->index), &job->tracked);
	}
	if (ONCE(job->best_place) == NO_PLACE)
		choose_spare(job, meter, &job->tracked);
}
