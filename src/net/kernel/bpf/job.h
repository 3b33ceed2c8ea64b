/* The packet in hand, as one stage leaves it for the next. */
#pragma once

#include "maps.h"
#include "meter.h"
#include "rewrite.h"

/* The relay's copy, among those for the sinks. */
#define RELAY MAX_SINKS

struct job {
	struct tracked tracked;
	struct packet packet;
	struct rtp rtp;
	struct sample sample;
	/* Where the payload begins, and its length. */
	__u32 payload;
	__u32 length;
	/* As it lies in the header. */
	__u16 checksum;
	__u8 is_rtp;
	/* Why it goes up, if that is known already. */
	__u8 cause;
	__u8 is_duplicate;
	__u8 processor;
	__u8 has_link_header;
	/* A worker is there to take what the program cannot decide. */
	__u8 may_wait;
	/* One bit for each sink that still waits for the packet. */
	__u32 waiting;
	/* A merged packet on its own leg. */
	struct tracked on_leg;
	/* Gaps that are still to be noted: the conversation's, and the leg's own. */
	__u16 first_missed, missed, first_credit, credits;
	/* For values that the verifier must not follow one by one. */
	__s64 place, best_place;
	__u64 index, first, allowed, latest, best_arrived;
	struct route route;
	/* With `bytes`, an entry for a ring. */
	struct copy_header header;
	__u64 bytes[MAX_PAYLOAD / 8 + 2];
};

MAP(jobs, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, struct job, 1, 0);

/* Copies from the packet into `bytes`, and pads that to 16 octets with zeros. Returns 0 on success. */
static __always_inline int load_bytes(struct __sk_buff *skb, struct job *job, __u32 offset, __u64 length)
{
	/* As in `load_up_to_64`. */
	__u64 last = length - 1;
	if (last >= MAX_PAYLOAD)
		return -1;
	asm volatile("" : "+r"(last));
	last %= MAX_PAYLOAD;
	job->bytes[last / 16 * 2] = job->bytes[last / 16 * 2 + 1] = 0;
	return bpf_skb_load_bytes(skb, offset, job->bytes, last + 1);
}

/* That of forward/content.rs, of what `load_bytes` has loaded. `first_word` stands for the first. */
static __always_inline __u64 content_hash(struct job *job, __u64 first_word, __u64 length)
{
	ONCE(job->index) = length;
	__u64 even = mix(length, first_word), odd = mix(0, job->bytes[1]);
#pragma nounroll
	for (__u64 i = 2; i < MAX_PAYLOAD / 8; i += 2) {
		/* The verifier would otherwise learn the length from the loop's end, and follow each. */
		if (8 * i >= ONCE(job->index))
			break;
		even = mix(even, job->bytes[i]);
		odd = mix(odd, job->bytes[i + 1]);
	}
	return mix(mix(0, even), odd);
}

/* Whether the stack would accept the UDP checksum of the payload in `bytes`. */
static __always_inline int is_intact(struct __sk_buff *skb, struct job *job)
{
	const struct packet *packet = &job->packet;
	const __u64 length = bpf_htons(packet->udp_length);
	__u64 sum = (__u64)packet->address_sum + bpf_htons(IPPROTO_UDP) + length;
	/* What comes from this host has only that much, and a device may have checked it already. */
	if (!job->checksum || job->checksum == fold(sum) || bpf_csum_level(skb, BPF_CSUM_LEVEL_QUERY) >= 0)
		return 1;
	sum += packet->ports + length + job->checksum;
#pragma nounroll
	for (__u64 i = 0; i < MAX_PAYLOAD / 8 && 8 * i < ONCE(job->length); i += 2)
		sum += (__u32)job->bytes[i] + (job->bytes[i] >> 32) + (__u32)job->bytes[i + 1] + (job->bytes[i + 1] >> 32);
	return fold(sum) == 0xffff;
}

/* For a packet that is merged or copied, and so meets no socket that would discard it if it came damaged.
 * Returns 0 on success. */
static __always_inline int load_payload(struct __sk_buff *skb, struct job *job)
{
	return load_bytes(skb, job, job->payload, job->length) || !is_intact(skb, job);
}

/* Returns 0 on success. Losses, of which there may be many, leave half the ring to Maps. */
static __always_inline int leave_note(struct note *note)
{
	if (!note->id && bpf_ringbuf_query(&notes, BPF_RB_AVAIL_DATA) > SMALL_RING_SIZE / 2)
		return -1;
	return bpf_ringbuf_output(&notes, note, sizeof(*note), BPF_RB_NO_WAKEUP);
}

/* Whether the ring has room for a packet of any length, also if other processors write first. */
static __always_inline int has_room(__u32 ring)
{
	void *map = inner_map(&rings, ring);
	return map && bpf_ringbuf_query(map, BPF_RB_AVAIL_DATA) < RING_SIZE - 32 * MAX_PAYLOAD;
}

/* Copies what `load_payload` has loaded. Returns 0 on success. */
static __always_inline int copy_to_ring(struct job *job, __u32 ring, __u64 flags)
{
	void *map = inner_map(&rings, ring);
	if (!map)
		return -1;
	const __u64 last = (ONCE(job->length) - 1) % MAX_PAYLOAD;
	return bpf_ringbuf_output(map, &job->header, sizeof(job->header) + last + 1, flags);
}

static __always_inline int copy_to_worker(struct shared *state, struct job *job, __u32 worker, __u32 kind)
{
	job->header.kind = kind;
	if (!state->ring_is_used[worker % MAX_WORKERS])
		ONCE(state->ring_is_used[worker % MAX_WORKERS]) = 1;
	return copy_to_ring(job, worker, 0);
}
