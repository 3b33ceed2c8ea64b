/* When RTP of a mirrored stream is left to the socket path, and for how long. */
#pragma once

#include "fences.h"
#include "maps.h"

/* Five times as long as a worker holds a packet for the control thread. */
#define MAX_WAIT (SECOND / 2)
#define LEG_EXPIRY (35 * SECOND)
/* The control thread looks at least every 4 s. */
#define EXPIRY_CHECK_GAP (6 * SECOND)

/* Those behind this packet follow it up until the worker has sent them all. */
static __always_inline void close_gate(struct __sk_buff *skb, struct shared *state, struct meter *meter, __u32 worker)
{
	worker %= MAX_WORKERS;
	ONCE(meter->gate) = stamp(skb, ONCE(state->settled_by_worker[worker])) / MAX_WORKERS * MAX_WORKERS | worker;
}

static __always_inline int is_gate_closed(struct shared *state, struct meter *meter)
{
	const __u64 gate = ONCE(meter->gate);
	return gate / MAX_WORKERS * MAX_WORKERS > ONCE(state->settled_by_worker[gate % MAX_WORKERS]);
}

static __always_inline int take_detour(struct __sk_buff *skb, struct shared *state, struct meter *meter, __u32 worker,
				       __u64 cause)
{
	close_gate(skb, state, meter, worker);
	__u64 now = clock_now(), last = meter->detour;
	/* Packets that follow one with a cause of its own do not hide that cause. */
	if (cause != DETOUR_OTHER || (last & DETOUR_BITS) == DETOUR_OTHER || now - last > SECOND)
		meter->detour = (now & ~(__u64)DETOUR_BITS) | cause;
	return GO_UP;
}

/* After a suspend, packets come before the process has ended the legs that expired meanwhile. They may
 * be another group's, which a worker can tell. */
static __always_inline int may_have_expired(struct shared *state, const struct meter *meter, __u64 now)
{
	return now > meter->senders[0].arrived + LEG_EXPIRY && now > ONCE(state->expiry_checked) + EXPIRY_CHECK_GAP;
}

/* A worker that makes no progress is stalled, or the host drops what goes up to it. Speech out of
 * order is then better than none. */
static __always_inline int has_waited_in_vain(struct meter *meter, __u32 settled, __u64 now)
{
	if (meter->wait_began && meter->wait_settled == settled)
		return short_time(now) - meter->wait_began > short_time(MAX_WAIT);
	meter->wait_settled = settled;
	meter->wait_began = short_time(now);
	return 0;
}

static __always_inline void report_sender(struct meter *meter, const struct stream *stream, const struct address *source)
{
	__u32 now = short_time(clock_now());
	if (now - meter->sender_reported < short_time(SECOND))
		return;
	meter->sender_reported = now;
	struct sender_report report = { *stream, *source };
	bpf_ringbuf_output(&sender_reports, &report, sizeof(report), 0);
}
