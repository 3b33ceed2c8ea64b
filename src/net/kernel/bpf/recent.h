/* The steps of forward/merge/recent.rs and losses.rs, on the same memory. */
#pragma once

#include "job.h"
#include "merge_state.h"

#define NUMBER_MASK (~0ull << 48)
#define TAG_MASK (~0ull << 24)
#define CLOCK_SHIFT 23
#define CLOCK_MASK 0xffff
#define CLOCK_SLACK 128
#define REMEMBERED ((MERGE_MEMORY >> CLOCK_SHIFT) + CLOCK_SLACK)
#define SET_ASIDE 15
#define LOSS_CLOCK_MASK 511
#define LOSS_MEMORY 8

struct packet_key {
	__u64 index;
	__u64 tag;
};

/* A conversation's tables. `fast` is 0 unless it has grown. */
struct tables {
	struct recent *recent;
	struct set *fast;
};

static __always_inline struct packet_key key_of_rtp(__u32 sender, __u16 sequence, __u64 content)
{
	const __u64 spread = sender * 0x9e3779b97f4a7c15;
	const __u64 number = (spread ^ (__u64)(sequence >> 8) << 48) & NUMBER_MASK;
	return (struct packet_key){ sequence + (__u16)(spread >> 32), number | (content & TAG_MASK & ~NUMBER_MASK) };
}

static __always_inline __u64 seeded(struct recent *recent, __u64 content, __u64 at)
{
	if (at > recent->last_use + 2 * MERGE_MEMORY)
		recent->seed = at;
	recent->last_use = at;
	return mix(recent->seed, content);
}

static __always_inline __u64 age_of(__u64 entry, __u64 at)
{
	return entry ? ((at >> CLOCK_SHIFT) + CLOCK_SLACK - entry) & CLOCK_MASK : CLOCK_MASK + 1;
}

static __always_inline __u32 leg_of(__u64 entry)
{
	return entry >> 20 & 15;
}

/* The entry, or 0. */
static __always_inline __u64 find_in(const struct set *set, const struct packet_key *key, __u64 mask, __u64 at)
{
#pragma unroll
	for (int i = 0; i < WAYS; i++) {
		const __u64 entry = set->ways[i];
		if (!((entry ^ key->tag) & mask) && age_of(entry, at) <= REMEMBERED)
			return entry;
	}
	return 0;
}

static __always_inline __u64 find(const struct tables *tables, const struct packet_key *key, __u64 mask, __u64 at)
{
	if (tables->fast) {
		const __u64 entry = find_in(&tables->fast[key->index % FAST_SETS], key, mask, at);
		if (entry || at >= tables->recent->slow_spent)
			return entry;
	}
	return find_in(&tables->recent->slow[key->index % SLOW_SETS], key, mask, at);
}

/* Whether recording the packet would show the need to grow. */
static __always_inline int is_crowded(const struct tables *tables, const struct packet_key *key, __u64 at)
{
	if (tables->fast)
		return 0;
	const struct set *set = &tables->recent->slow[key->index % SLOW_SETS];
	__u32 young = 0;
#pragma unroll
	for (int i = 0; i < WAYS; i++)
		young += age_of(set->ways[i], at) <= (REMEMBERED + CLOCK_SLACK) / 2 && (set->ways[i] ^ key->tag) & NUMBER_MASK;
	return young >= 2;
}

/* The program holds the conversation's lock, and so needs no compare-and-swap. */
static __always_inline void remember(struct job *job, const struct tables *tables, const struct packet_key *key,
				     __u32 tracker)
{
	const __u64 at = job->header.at;
	struct set *set = tables->fast ? &tables->fast[key->index % FAST_SETS] : &tables->recent->slow[key->index % SLOW_SETS];
	__u64 oldest = 0;
#pragma unroll
	for (int i = 0; i < WAYS; i++) {
		__u64 age = age_of(set->ways[i], at);
		if (!((set->ways[i] ^ key->tag) & TAG_MASK) && age <= REMEMBERED)
			age = ~0ull;
		if (age >= oldest) {
			oldest = age;
			ONCE(job->index) = i;
		}
	}
	const __u64 entry = key->tag | (__u64)job->route.leg << 20 | tracker << 16 | (at >> CLOCK_SHIFT & CLOCK_MASK);
	ONCE(set->ways[ONCE(job->index) % WAYS]) = entry ?: 1;
}

/* What the top half of the entry for a number of the job's sender should be now. */
static __always_inline __u64 loss_tag(const struct job *job, __u16 sequence)
{
	const __u64 tag = job->sample.sender * 0x9e3779b9u >> 20 << 11 | sequence >> 5;
	return (tag << 9 | (job->header.at >> 30 & LOSS_CLOCK_MASK)) << 32;
}

/* The entry with that tag, or 0. */
static __always_inline __u64 *loss_block(struct job *job, struct losses *losses, __u64 tag)
{
	ONCE(job->index) = LOSS_BLOCKS;
#pragma nounroll
	for (__u32 i = 0; i < LOSS_BLOCKS && i < ONCE(losses->next); i++) {
		const __u64 entry = losses->blocks[i];
		if (entry >> 41 == tag >> 41 && entry && (((tag >> 32) - (entry >> 32)) & LOSS_CLOCK_MASK) <= LOSS_MEMORY) {
			ONCE(job->index) = i;
			break;
		}
	}
	return ONCE(job->index) < LOSS_BLOCKS ? &losses->blocks[ONCE(job->index) % LOSS_BLOCKS] : 0;
}

static __always_inline int is_missing(struct job *job, struct losses *losses)
{
	const __u64 *block = loss_block(job, losses, loss_tag(job, job->sample.sequence));
	return block && *block >> job->sample.sequence % 32 & 1;
}

/* Notes as much of the job's gap as lies in one block. */
static __always_inline void note_missing(struct job *job, struct losses *losses)
{
	const __u32 sequence = job->first_missed, rest = 32 - sequence % 32;
	const __u32 length = rest < job->missed ? rest : job->missed;
	const __u64 tag = loss_tag(job, sequence), bits = ((1ull << length) - 1) << sequence % 32;
	job->first_missed += length;
	job->missed -= length;
	__u64 *block = loss_block(job, losses, tag);
	if (block)
		*block = tag | (__u32)*block | bits;
	else
		losses->blocks[losses->next++ % LOSS_BLOCKS] = tag | bits;
}

static __always_inline void note_arrival(struct job *job, struct losses *losses)
{
	const __u64 tag = loss_tag(job, job->sample.sequence);
	__u64 *block = loss_block(job, losses, tag);
	if (block)
		*block = tag | ((__u32)*block & ~(1u << job->sample.sequence % 32));
}
