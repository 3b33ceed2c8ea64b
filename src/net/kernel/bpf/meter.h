/* Sequence tracking and jitter: the steps of model/sequence.rs and forward/meter.rs, on the same
 * memory. The reasons are given there. */
#pragma once

#include "maps.h"

#include <bpf/bpf_endian.h>

#define MAX_LATENESS (2500 * MILLISECOND)
#define MAX_REPAIR_LATENESS (4000 * MILLISECOND)
#define MAX_DROPOUT 3000
#define MAX_REPAIR 30000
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
#define AUDIO_SALT 0x9e3779b9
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

/* What a packet was to its sender's numbering. */
enum sequencing { FIRST, NEXT, RECOVERED, EARLIER, DUPLICATE, STRAY_AHEAD, STRAY_BEHIND, RESTART };

struct tracked {
	__u16 missed;
	__u8 tracker;
	__u8 sequencing;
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
		.sender = bpf_ntohl(rtp->ssrc) ^ (route->flow == FLOW_AUDIO ? AUDIO_SALT : 0),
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

static __always_inline int follows(const struct tracker *tracker, const struct sample *sample)
{
	return tracker->sender == sample->sender && tracker->span;
}

static __always_inline __u64 arrived(const struct tracker *tracker)
{
	return tracker->arrived & ~(BY_KERNEL | HAS_STRAY);
}

static __always_inline struct distance distance_from(const struct tracker *tracker, const struct sample *sample, __u64 now)
{
	const __s64 ticks = (__s32)(sample->timestamp - tracker->timestamp);
	return (struct distance){ ticks, ticks * sample->tick >> 8, now - arrived(tracker) };
}

/* An unused entry has never had an arrival, so it is the oldest. */
static __always_inline __u32 spare_tracker(const struct meter *meter)
{
	__u32 spare = 0;
	__u64 oldest = meter->senders[0].arrived;
#pragma unroll
	for (__u32 i = 1; i < SENDERS; i++) {
		if (meter->senders[i].arrived < oldest) {
			oldest = meter->senders[i].arrived;
			spare = i;
		}
	}
	return spare;
}

static __always_inline void begin_tracking(struct meter *meter, struct tracker *tracker, const struct sample *sample,
					   __u64 now, struct tracked *result)
{
	tracker->sender = sample->sender;
	tracker->step = UNKNOWN_STEP;
	tracker->window = tracker->span = 1;
	set_newest(meter, tracker, sample, now, 0);
	result->sequencing = FIRST;
}

static __always_inline void count_missed(struct meter *meter, __u32 missed, struct tracked *result)
{
	if (missed) {
		meter->missed += missed;
		result->missed = missed;
	}
}

static __always_inline int is_late(const struct tracked *tracked)
{
	return tracked->sequencing == RECOVERED || tracked->sequencing == EARLIER;
}

static __always_inline __u16 first_missed(const struct tracked *tracked, const struct sample *sample)
{
	return tracked->sequencing == EARLIER ? sample->sequence + 1 : sample->sequence - tracked->missed;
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

static __always_inline int is_earlier(const struct tracker *tracker, const struct distance *apart, __s64 behind)
{
	const __s64 step = tracker->step, ticks_back = -apart->ticks;
	if (behind >= MAX_REPAIR || apart->elapsed > MAX_REPAIR_LATENESS)
		return 0;
	if (!behind)
		return !ticks_back;
	if (step == UNKNOWN_STEP && behind < 64)
		return 1;
	if (ticks_back >= MAX_REPAIR_TICKS)
		return 0;
	return step && step != UNKNOWN_STEP ? 2 * ticks_back >= step * behind : ticks_back >= -MAX_FRAME_DISORDER;
}

/* How far ahead of the newest a packet lies; 0 or less is behind. */
#define NO_PLACE 0x10000
static __always_inline __s64 place_of(const struct tracker *tracker, const struct sample *sample,
				      const struct distance *apart)
{
	const __u16 ahead = sample->sequence - tracker->highest, behind = -ahead;
	if (ahead == 1)
		return 1;
	if (ahead && ahead <= MAX_DROPOUT)
		return is_loss(tracker, sample, apart, ahead) ? ahead : NO_PLACE;
	return is_earlier(tracker, apart, behind) ? -(__s64)behind : NO_PLACE;
}

static __always_inline int may_be_late(const struct tracker *tracker, const struct sample *sample,
				       const struct distance *apart, __s64 behind)
{
	if (behind >= WINDOW || apart->elapsed - apart->sent_apart > MAX_LATENESS)
		return 0;
	if (behind > 3 && apart->elapsed >= 200 * MILLISECOND && (sample->marker || behind >= tracker->span))
		return 0;
	return !(sample->marker && behind > MAX_OVERTAKEN && behind >= tracker->span && speech_frame(tracker, sample));
}

static __always_inline int has_print(const struct meter *meter, const struct sample *sample, __u32 behind)
{
	return meter->prints.owner == sample->sender && behind < meter->prints.depth;
}

static __always_inline void fill(struct meter *meter, struct tracker *tracker, const struct sample *sample, __u32 behind,
				 struct tracked *result)
{
	struct fingerprints *prints = &meter->prints;
	if (behind < WINDOW)
		tracker->window |= 1ull << behind;
	if (behind >= tracker->span && prints->owner == sample->sender && prints->depth == tracker->span)
		prints->depth = behind < FINGERPRINTS ? behind + 1 : FINGERPRINTS;
	if (has_print(meter, sample, behind))
		prints->by_sequence[sample->sequence % FINGERPRINTS] = sample->fingerprint;
	meter->late++;
	if (behind < tracker->span) {
		meter->recovered++;
		result->sequencing = RECOVERED;
	} else {
		count_missed(meter, behind - tracker->span, result);
		tracker->span = behind + 1;
		result->sequencing = EARLIER;
	}
}

/* Returns whether the packet follows the stray, or is the stray again. */
static __always_inline int track_after_stray(struct meter *meter, struct tracker *tracker, const struct sample *sample,
					     __u64 now, struct tracked *result)
{
	const __u16 step = sample->sequence - tracker->stray, ahead = sample->sequence - tracker->highest;
	if (step > MAX_RESTART_STEP || (ahead == 1 && step != 1))
		return 0;
	if (!step) {
		meter->duplicates++;
		result->sequencing = DUPLICATE;
		return 1;
	}
	meter->restarts++;
	count_missed(meter, step - 1, result);
	tracker->window = 1 | 1ull << step;
	tracker->span = step + 1;
	set_newest(meter, tracker, sample, now, 0);
	meter->prints.by_sequence[tracker->stray % FINGERPRINTS] = meter->prints.stray;
	meter->prints.depth = step + 1;
	result->sequencing = RESTART;
	return 1;
}

static __always_inline void advance(struct meter *meter, struct tracker *tracker, const struct sample *sample,
				    const struct distance *apart, __u64 now, __u32 ahead, struct tracked *result)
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
	count_missed(meter, ahead - 1, result);
	result->sequencing = NEXT;
}

/* Takes the next packet of the sender that the tracker follows. */
static __always_inline void track(struct meter *meter, struct tracker *tracker, const struct sample *sample, __u64 now,
				  struct tracked *result)
{
	if (tracker->arrived & HAS_STRAY && track_after_stray(meter, tracker, sample, now, result))
		return;
	const struct distance apart = distance_from(tracker, sample, now);
	const __s64 place = place_of(tracker, sample, &apart);
	if (place > 0 && place != NO_PLACE)
		return advance(meter, tracker, sample, &apart, now, place, result);
	if (place <= 0 && may_be_late(tracker, sample, &apart, -place)) {
		if (!(tracker->window >> -place & 1))
			return fill(meter, tracker, sample, -place, result);
		if (!has_print(meter, sample, -place) ||
		    meter->prints.by_sequence[sample->sequence % FINGERPRINTS] == sample->fingerprint) {
			meter->duplicates++;
			result->sequencing = DUPLICATE;
			return;
		}
	}
	tracker->stray = sample->sequence;
	meter->prints.stray = sample->fingerprint;
	tracker->arrived |= HAS_STRAY;
	result->sequencing = (__s16)(sample->sequence - tracker->highest) <= 0 ? STRAY_BEHIND : STRAY_AHEAD;
}

/* The tracker that `result` names. Read from a map it is no constant, so the verifier follows what comes
 * next once, and not for each tracker. */
static __always_inline struct tracker *tracker_of(struct meter *meter, struct tracked *result)
{
	return &meter->senders[ONCE(result->tracker) % SENDERS];
}

/* Accounts for a packet of one path, but for its count. `result` lies in a map. */
static __always_inline void record_rtp(struct meter *meter, const struct sample *sample, __u64 now, struct tracked *result)
{
	result->missed = 0;
#pragma unroll
	for (int i = 0; i < SENDERS; i++) {
		if (follows(&meter->senders[i], sample)) {
			ONCE(result->tracker) = i;
			goto is_followed;
		}
	}
	ONCE(result->tracker) = spare_tracker(meter);
	return begin_tracking(meter, tracker_of(meter, result), sample, now, result);
is_followed:
	track(meter, tracker_of(meter, result), sample, now, result);
}

/* Accounts for the first copy of a merged packet, at its place in the tracker that `result` names. */
static __always_inline void record_first_copy(struct meter *meter, const struct sample *sample, __u64 now, __s64 place,
					      struct tracked *result)
{
	struct tracker *tracker = tracker_of(meter, result);
	result->missed = 0;
	if (place == NO_PLACE)
		return begin_tracking(meter, tracker, sample, now, result);
	if (tracker->span == 1) {
		__u32 numberings = 0;
#pragma unroll
		for (int i = 0; i < SENDERS; i++)
			numberings += follows(&meter->senders[i], sample);
		meter->restarts += numberings > 1;
	}
	if (place <= 0)
		return fill(meter, tracker, sample, -place, result);
	const struct distance apart = distance_from(tracker, sample, now);
	advance(meter, tracker, sample, &apart, now, place, result);
}

static __always_inline void count_packet(struct meter *meter, __u64 length)
{
	meter->packets++;
	meter->bytes += length;
}

static __always_inline void count_gaps(struct counters *totals, const struct tracked *tracked)
{
	totals->missed += tracked->missed;
	totals->recovered += tracked->sequencing == RECOVERED;
}
