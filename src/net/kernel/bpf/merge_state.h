/* What a conversation's legs share: the structures of forward/merge/, where they are explained. */
#pragma once

#include "maps.h"

#define LEGS 16
#define WAYS 4
#define SLOW_SETS 256
#define FAST_SETS 8192
#define LOSS_BLOCKS 64
#define EVERY_LEG 255
#define TURNS 16
#define LONGEST_LAG (2 * SECOND)
#define MERGE_MEMORY (2 * LONGEST_LAG)

struct divergence {
	__u8 kept;
	__u8 last_first;
	__u8 turns;
	__u8 mismatches;
	__u64 last_copy;
	__u64 kept_heard;
	__u64 mismatched[2];
};

struct numberings {
	__u8 serials[SENDERS];
	__u8 last_serial;
	__u8 of_legs[LEGS][SENDERS];
};

struct leg_share {
	__u64 first;
	__u64 repaired;
};

struct before_merge {
	__u8 leg;
	__u16 doubted;
	struct tracker trackers[SENDERS];
	struct fingerprints prints;
	__u64 caught_up[LEGS];
};

struct losses {
	__u64 blocks[LOSS_BLOCKS];
	__u64 next;
};

struct set {
	__u64 ways[WAYS];
} __attribute__((aligned(32)));

struct recent {
	struct set slow[SLOW_SETS];
	__u64 last_use;
	__u64 seed;
	__u64 slow_spent;
	/* A place in the arena, or 0. */
	__u32 fast;
};

struct merge {
	struct recent recent;
	struct leg_share shares[LEGS];
	__u16 lags[LEGS];
	struct divergence divergence;
	__u64 leader;
	__u64 before_until;
	__u16 shared_addresses;
	__u16 withheld_legs;
	__u8 asked_to_grow;
	__u8 leader_processor;
	struct numberings numberings;
	struct before_merge before;
	struct losses losses;
} __attribute__((aligned(64)));
