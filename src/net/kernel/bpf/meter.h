/* Sequence tracking and jitter: the steps of forward/meter.rs, on the same memory. */
#pragma once

#include "maps.h"

#include <bpf/bpf_endian.h>

#define MAX_DROPOUT 3000
#define WINDOW 64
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
	__u32 key;
	__u32 timestamp;
	__u32 tick;
	__u16 sequence;
	__u16 length;
};

static __always_inline struct sample sample_of(const struct rtp *rtp, const struct route *route, __u16 length)
{
	__u32 type = rtp->type & 0x7f, tick = route->tick;
	if (type < 35 && TYPES_AT_8000 >> type & 1)
		tick = TICK(8000);
	else if (type < 35 && TYPES_AT_90000 >> type & 1)
		tick = TICK(90000);
	return (struct sample){
		.key = bpf_ntohl(rtp->ssrc) ^ route->sender_salt,
		.timestamp = bpf_ntohl(rtp->timestamp),
		.tick = tick,
		.sequence = bpf_ntohs(rtp->sequence),
		.length = length,
	};
}

static __always_inline void advance(struct sender *sender, const struct sample *sample, __u64 now, __u64 window,
				    __u32 span)
{
	sender->highest = sample->sequence;
	sender->timestamp = sample->timestamp;
	sender->arrived = now | 1;
	sender->window = window;
	sender->span = span > 0xffff ? 0xffff : span;
	sender->probation = 0;
}

static __always_inline void add_sender(struct meter *meter, const struct sample *sample, __u64 now)
{
	/* An unused entry has never had an arrival, so it is the oldest. */
	struct sender *oldest = &meter->senders[0];
#pragma unroll
	for (int i = 1; i < SENDERS; i++)
		if (meter->senders[i].arrived < oldest->arrived)
			oldest = &meter->senders[i];
	oldest->key = sample->key;
	advance(oldest, sample, now, 1, 1);
}

static __always_inline void record_out_of_order(struct meter *meter, struct counters *totals, struct sender *sender,
						const struct sample *sample, __u64 now)
{
	__u16 behind = sender->highest - sample->sequence;
	if (behind >= WINDOW) {
		if (sender->probation == sample->sequence + 1u) {
			meter->restarts++;
			advance(sender, sample, now, 3, 2);
		} else {
			sender->probation = (__u16)(sample->sequence + 1) + 1u;
		}
	} else if (sender->window >> behind & 1) {
		meter->duplicates++;
	} else {
		sender->window |= 1ull << behind;
		meter->late++;
		if (behind < sender->span) {
			meter->recovered++;
			totals->recovered++;
		} else {
			meter->missed += behind - sender->span;
			totals->missed += behind - sender->span;
			sender->span = behind + 1;
		}
	}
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

	struct sender *sender = 0;
#pragma unroll
	for (int i = 0; i < SENDERS && !sender; i++)
		if (meter->senders[i].key == sample->key && meter->senders[i].span)
			sender = &meter->senders[i];
	if (!sender) {
		add_sender(meter, sample, now);
		return;
	}
	__u16 ahead = sample->sequence - sender->highest;
	if (ahead == 0 || ahead > MAX_DROPOUT) {
		record_out_of_order(meter, totals, sender, sample, now);
		return;
	}
	__s64 sent_apart = (__s64)(__s32)(sample->timestamp - sender->timestamp) * sample->tick >> 8;
	__s64 step = (__s64)(now - sender->arrived) - sent_apart;
	if (step < 0)
		step = -step;
	if (step < MAX_DELAY_STEP_NS)
		meter->jitter += step - (meter->jitter >> 4);
	advance(sender, sample, now, (ahead < WINDOW ? sender->window << ahead : 0) | 1, sender->span + ahead);
	if (ahead > 1) {
		meter->missed += ahead - 1;
		totals->missed += ahead - 1;
	}
}
