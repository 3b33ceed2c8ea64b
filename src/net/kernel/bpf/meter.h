/* Sequence tracking and jitter: the steps of model/sequence.rs and forward/meter.rs, on the same
 * memory. The reasons are given there. */
#pragma once

#include "fences.h"
#include "maps.h"

#include <bpf/bpf_endian.h>

#define MILLISECOND 1000000ll
#define MAX_LATENESS (2500 * MILLISECOND)
#define MAX_REPAIR_LATENESS (4000 * MILLISECOND)
#define MAX_DROPOUT 3000
#define MAX_REPAIR_TICKS (1 << 20)
#define MAX_FRAME_DISORDER 90000
#define MAX_GAP_BEFORE_BURST 32
#define MAX_RESTART_STEP 16
#define MAX_OVERTAKEN 8
#define UNKNOWN_STEP 0xffff
#define WINDOW 64
#define BY_KERNEL 1ull
#define HAS_STRAY 2ull
#define MAX_DELAY_STEP_NS 1000000000
#define TICK(hertz) (__u32)(256000000000 / (hertz))
#define TYPES_AT_8000 0x4b3bfull
#define TYPES_AT_90000 0x7fe004000ull

struct rtp {
	__u8 version;
	__u8 type;
	__be16 sequence;
	__be32 timestamp;
	__be32 ssrc;
};

struct sample {
	__u32 sender;
	__u32 timestamp;
	__u32 tick;
	__u16 sequence;
	__u16 length;
	__u8 marker;
	__u8 fingerprint;
};

/* How a packet stands to the newest of its sender. */
struct distance {
	__s64 ticks;
	__s64 sent_apart;
	__s64 elapsed;
};

static __always_inline __u8 fingerprint(struct __sk_buff *skb, __u32 offset, __u32 timestamp, __u16 length)
{
	__u64 words[4] = {}, hash = (__u64)timestamp << 16 | length, rest = length - sizeof(struct rtp);
	if (rest) {
		/* As in `load_up_to_64`. */
		__u64 last = (rest > sizeof(words) ? sizeof(words) : rest) - 1;
		asm volatile("" : "+r"(last));
		bpf_skb_load_bytes(skb, offset + sizeof(struct rtp), words, last % sizeof(words) + 1);
	}
#pragma unroll
	for (int i = 0; i < 4; i++)
		hash = mix(hash, words[i]);
	return hash >> 56;
}

/* `offset` is that of `rtp` in the packet. */
static __always_inline struct sample sample_of(struct __sk_buff *skb, __u32 offset, const struct rtp *rtp,
					       const struct route *route, __u16 length)
{
	__u32 type = rtp->type & 0x7f, tick = route->tick;
	if (type < 35 && TYPES_AT_8000 >> type & 1)
		tick = TICK(8000);
	else if (type < 35 && TYPES_AT_90000 >> type & 1)
		tick = TICK(90000);
	return (struct sample){
		.sender = bpf_ntohl(rtp->ssrc) ^ route->sender_salt,
		.timestamp = bpf_ntohl(rtp->timestamp),
		.tick = tick,
		.sequence = bpf_ntohs(rtp->sequence),
		.length = length,
		.marker = rtp->type >> 7,
		.fingerprint = fingerprint(skb, offset, bpf_ntohl(rtp->timestamp), length),
	};
}

/* `ahead` is 0 for the first packet of a numbering. */
static __always_inline void set_newest(struct meter *meter, struct tracker *tracker, const struct sample *sample,
				       __u64 now, __u32 ahead)
{
	tracker->highest = sample->sequence;
	tracker->timestamp = sample->timestamp;
	tracker->arrived = (now & ~HAS_STRAY) | BY_KERNEL;
	struct fingerprints *prints = &meter->prints;
	__u32 depth = prints->owner == sample->sender && ahead ? prints->depth + ahead : 1;
	prints->owner = sample->sender;
	prints->depth = depth > FINGERPRINTS ? FINGERPRINTS : depth;
	prints->by_sequence[sample->sequence % FINGERPRINTS] = sample->fingerprint;
}

static __always_inline void count_missed(struct meter *meter, struct counters *totals, __u32 missed)
{
	if (missed) {
		meter->missed += missed;
		totals->missed += missed;
	}
}

static __always_inline void add_sender(struct meter *meter, const struct sample *sample, __u64 now)
{
	/* An unused entry has never had an arrival, so it is the oldest. */
	struct tracker *oldest = &meter->senders[0];
#pragma unroll
	for (int i = 1; i < SENDERS; i++)
		if (meter->senders[i].arrived < oldest->arrived)
			oldest = &meter->senders[i];
	oldest->sender = sample->sender;
	oldest->step = UNKNOWN_STEP;
	oldest->window = oldest->span = 1;
	set_newest(meter, oldest, sample, now, 0);
}

/* 0 unless it is that of speech. */
static __always_inline __s64 speech_frame(const struct tracker *tracker, const struct sample *sample)
{
	__u64 frame = (__u64)tracker->step * sample->tick >> 8;
	if (frame - (20 * MILLISECOND - 999) < 1999)
		return 20 * MILLISECOND;
	return frame - (40 * MILLISECOND - 999) < 1999 ? 40 * MILLISECOND : 0;
}

static __always_inline int is_loss(const struct tracker *tracker, const struct sample *sample,
				   const struct distance *apart, __s64 ahead)
{
	const __s64 step = tracker->step, missed = ahead - 1, least_ticks = step * ahead;
	if (missed <= 4)
		return 1;
	if (step == UNKNOWN_STEP)
		return apart->ticks > 0 || apart->elapsed < 1000 * MILLISECOND;
	if (!step)
		return apart->ticks > -MAX_FRAME_DISORDER &&
		       (apart->ticks < 1 << 24 || apart->sent_apart >> 3 <= apart->elapsed);
	if (2 * apart->ticks < least_ticks)
		return 0;
	if (apart->ticks > 2 * least_ticks && (apart->sent_apart - MAX_LATENESS) >> 2 > apart->elapsed)
		return 0;
	const __s64 gap = missed * speech_frame(tracker, sample);
	if (missed <= MAX_GAP_BEFORE_BURST || !gap)
		return 1;
	const int is_too_many = apart->elapsed >= 1000 * MILLISECOND && gap - MAX_LATENESS > apart->elapsed;
	return !(sample->marker || is_too_many || apart->elapsed > gap + 10000 * MILLISECOND);
}

static __always_inline int may_be_late(const struct tracker *tracker, const struct sample *sample,
				       const struct distance *apart, __s64 behind)
{
	const __s64 step = tracker->step, ticks_back = -apart->ticks;
	if (behind >= WINDOW || apart->elapsed > MAX_REPAIR_LATENESS ||
	    apart->elapsed - apart->sent_apart > MAX_LATENESS)
		return 0;
	if (behind > 3 && apart->elapsed >= 200 * MILLISECOND && (sample->marker || behind >= tracker->span))
		return 0;
	if (sample->marker && behind > MAX_OVERTAKEN && behind >= tracker->span && speech_frame(tracker, sample))
		return 0;
	if (!behind)
		return !ticks_back;
	if (step == UNKNOWN_STEP)
		return 1;
	return ticks_back < MAX_REPAIR_TICKS && (step ? 2 * ticks_back >= step * behind : ticks_back >= -MAX_FRAME_DISORDER);
}

/* Returns whether the packet was late or a repeat, and so belongs to the numbering. */
static __always_inline int record_earlier(struct meter *meter, struct counters *totals, struct tracker *tracker,
					  const struct sample *sample, __u32 behind)
{
	if (behind >= tracker->span && meter->prints.owner == sample->sender && meter->prints.depth == tracker->span)
		meter->prints.depth = behind + 1;
	const int has_print = meter->prints.owner == sample->sender && behind < meter->prints.depth;
	__u8 *print = &meter->prints.by_sequence[sample->sequence % FINGERPRINTS];
	if (tracker->window >> behind & 1) {
		if (has_print && *print != sample->fingerprint)
			return 0;
		meter->duplicates++;
		return 1;
	}
	tracker->window |= 1ull << behind;
	if (has_print)
		*print = sample->fingerprint;
	meter->late++;
	if (behind < tracker->span) {
		meter->recovered++;
		totals->recovered++;
	} else {
		count_missed(meter, totals, behind - tracker->span);
		tracker->span = behind + 1;
	}
	return 1;
}

/* Returns whether the packet follows the stray, or is the stray again. */
static __always_inline int record_after_stray(struct meter *meter, struct counters *totals, struct tracker *tracker,
					      const struct sample *sample, __u64 now, int is_next)
{
	const __u16 step = sample->sequence - tracker->stray;
	if (step > MAX_RESTART_STEP || (is_next && step != 1))
		return 0;
	if (!step) {
		meter->duplicates++;
		return 1;
	}
	meter->restarts++;
	count_missed(meter, totals, step - 1);
	tracker->window = 1 | 1ull << step;
	tracker->span = step + 1;
	set_newest(meter, tracker, sample, now, 0);
	meter->prints.by_sequence[tracker->stray % FINGERPRINTS] = meter->prints.stray;
	meter->prints.depth = step + 1;
	return 1;
}

static __always_inline void advance(struct meter *meter, struct counters *totals, struct tracker *tracker,
				    const struct sample *sample, const struct distance *apart, __u64 now, __u32 ahead)
{
	__s64 delay_change = apart->elapsed - apart->sent_apart;
	if (delay_change < 0)
		delay_change = -delay_change;
	if (delay_change < MAX_DELAY_STEP_NS)
		meter->jitter += delay_change - (meter->jitter >> 4);
	const int is_new_burst = apart->ticks <= 0 && sample->marker && sample->tick != TICK(90000) &&
				 speech_frame(tracker, sample);
	if (ahead == 1 && apart->ticks > -MAX_FRAME_DISORDER && !is_new_burst) {
		const __s64 step = apart->ticks < 0 ? 0 : apart->ticks < UNKNOWN_STEP ? apart->ticks : UNKNOWN_STEP - 1;
		if (step < tracker->step)
			tracker->step = step;
	}
	const __u32 span = tracker->span + ahead;
	tracker->window = (ahead < WINDOW ? tracker->window << ahead : 0) | 1;
	tracker->span = span > 0xffff ? 0xffff : span;
	set_newest(meter, tracker, sample, now, ahead);
	count_missed(meter, totals, ahead - 1);
}

static __always_inline void record_rtp(struct meter *meter, struct counters *totals, const struct sample *sample,
				       __u64 now)
{
	/* A conversation's audio and video may arrive on different processors. */
	if (has_atomics) {
		__sync_fetch_and_add(&meter->packets, 1);
		__sync_fetch_and_add(&meter->bytes, sample->length);
	} else {
		meter->packets++;
		meter->bytes += sample->length;
	}

	struct tracker *tracker = 0;
#pragma unroll
	for (int i = 0; i < SENDERS && !tracker; i++)
		if (meter->senders[i].sender == sample->sender && meter->senders[i].span)
			tracker = &meter->senders[i];
	if (!tracker) {
		add_sender(meter, sample, now);
		return;
	}
	const __u16 ahead = sample->sequence - tracker->highest, behind = -ahead;
	if (tracker->arrived & HAS_STRAY && record_after_stray(meter, totals, tracker, sample, now, ahead == 1))
		return;
	struct distance apart = { .ticks = (__s32)(sample->timestamp - tracker->timestamp) };
	apart.sent_apart = apart.ticks * sample->tick >> 8;
	apart.elapsed = now - (tracker->arrived & ~(BY_KERNEL | HAS_STRAY));
	if (ahead == 1 || (ahead && ahead <= MAX_DROPOUT && is_loss(tracker, sample, &apart, ahead))) {
		advance(meter, totals, tracker, sample, &apart, now, ahead);
	} else if (!may_be_late(tracker, sample, &apart, behind) ||
		   !record_earlier(meter, totals, tracker, sample, behind)) {
		tracker->stray = sample->sequence;
		meter->prints.stray = sample->fingerprint;
		tracker->arrived |= HAS_STRAY;
	}
}
