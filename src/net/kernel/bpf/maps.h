/* What the program shares with the process. layout_check.rs holds the Rust to it. */
#pragma once

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <linux/types.h>

#include <bpf/bpf_helpers.h>

#define MAX_SINKS 16
#define MAX_WORKERS 64
#define FENCES 4096
#define INTERFACES 4160
#define SENDERS 4
#define FINGERPRINTS 128
#define SHORTCUTS 65536
#define MAX_ALTERNATIVES 16
#define OWN_SSRCS 4
#define CLAIMS 4096
#define MAX_KNOWN_MAPS 4096
#define RELAY_SOURCE_PORT 9472
#define CHUNK_SIZE (1 << 18)
#define CHUNKS 4096
/* The longest payload that is hashed or copied. */
#define MAX_PAYLOAD 2048
/* Both are multiples of any page size. */
#define RING_SIZE (1 << 19)
#define SMALL_RING_SIZE (1 << 16)
#define RECORDER_RING MAX_WORKERS

/* IPv4 is held in its mapped form. */
struct address {
	__u32 words[4];
};

struct stream {
	struct address group;
	__be16 port;
	/* Which of the stream's routes, if it has one for each of several interfaces or sources. */
	__u16 position;
	/* On a shared port, the serial number of the leg whose routes these are. Otherwise 0. */
	__u32 owner;
};

struct sink {
	__u16 hop;
	__be16 port;
} __attribute__((aligned(4)));

#define ROUTE_HAS_SOURCE 1
/* Some sink gets floor control at its media address, and so would notice a change of order. */
#define ROUTE_ORDERS_FLOOR 2
/* What the host does with a packet depends on its sender, and the flags below hold for `source`.
 * Any other sender is reported to the process. */
#define ROUTE_REPORTS_SENDERS 4
/* Packets from such another sender are left to the socket path. */
#define ROUTE_LEAVES_NEW_SENDERS 8
/* The host's policy must see every packet, so all are left to the socket path. */
#define ROUTE_LEAVES_ALL 16
/* The host drops what goes up, so a packet that waited for a worker would be lost. */
#define ROUTE_NEVER_WAITS 32
/* The leg comes from a Map, and so ends when it has been silent for long. */
#define ROUTE_EXPIRES 64
/* It has no meter, and only says which worker has the stream and since when. */
#define ROUTE_UNSERVED 128
#define ROUTE_SHARED_PORT 256
/* Floor control here may concern any call on the address. */
#define ROUTE_FENCES_ADDRESS 512
#define ROUTE_RECORDS 1024
#define ROUTE_RECORDS_OWN_SPEECH 2048
/* A worker gets a copy for the other sinks; with the second flag, also of what merging drops. */
#define ROUTE_COPIES_UP 4096
#define ROUTE_COPIES_DUPLICATES 8192
#define ROUTE_RELAYS 16384
/* No sink is to have it, for this reason. */
#define ROUTE_UNWANTED 32768
#define ROUTE_UNASSOCIATED 65536
/* One leg, one UDP sink and nothing else. */
#define ROUTE_PLAIN 131072

#define FLOW_MEDIA 0
#define FLOW_AUDIO 2
#define FLOW_DATA 4

struct route {
	__u32 flags;
	__u32 meter;
	__u32 tick;
	/* Places in the arena, or 0 for a lone leg. */
	__u32 merge;
	__u32 leg_meter;
	/* The `short_time` from which the stream has been received like this. */
	__u32 born;
	__u16 interface;
	__u16 group_fence;
	__u8 worker;
	__u8 leg;
	__u8 flow;
	__u8 sink_count;
	struct sink sinks[MAX_SINKS];
	struct sink relay;
	struct address source;
	__u32 own_ssrcs[OWN_SSRCS];
	__u16 own_ssrc_count;
	/* One bit for each sink that takes the user's own speech. */
	__u16 own_takers;
};

/* With one sink and no source, a packet needs only its first cache line. */
struct route_copy {
	struct stream stream;
	struct route route;
	__u32 padding[8];
};

#define HOP_IPV6 1
#define HOP_LOCAL 2
/* Multicast that listeners on this host must hear too; that one is known to have joined; and that the
 * host would take a copy which comes in with its own address. */
#define HOP_LOOPS 4
#define HOP_HAS_MEMBER 8
#define HOP_TAKES_OWN 16

/* How to reach one sink address from one of the process's sockets. */
struct hop {
	__u32 ifindex;
	__u32 priority;
	/* The ones' complement sum of both addresses. */
	__u32 address_sum;
	__u16 mtu;
	__be16 source_port;
	struct address source;
	struct address destination;
	__u8 macs[12];
	__u8 ttl;
	__u8 traffic_class;
	__u16 flags;
};

struct tracker {
	__u32 sender;
	__u32 timestamp;
	__u16 highest;
	__u16 span;
	__u16 step;
	__u16 stray;
	/* A time, with BY_KERNEL and HAS_STRAY in its lowest bits. */
	__u64 arrived;
	__u64 window;
};

struct fingerprints {
	__u32 owner;
	__u16 depth;
	__u8 by_sequence[FINGERPRINTS];
	__u8 stray;
};

struct meter {
	__u64 packets;
	__u64 bytes;
	__u64 jitter;
	/* The timestamp of the last packet left to the socket path, with its worker in the lowest bits. */
	__u64 gate;
	struct tracker senders[SENDERS];
	__u64 missed;
	__u64 recovered;
	__u64 late;
	__u64 duplicates;
	__u64 restarts;
	__u64 floor;
	__u64 data;
	__u64 last_other;
	/* When RTP was last left to the socket path, with the cause in the lowest bits. */
	__u64 detour;
	__u32 own_speech;
	/* How far the worker had got when the present wait for it began. The next two are `short_time`s. */
	__u32 wait_settled;
	__u32 wait_began;
	__u32 sender_reported;
	struct fingerprints prints;
};

#define DETOUR_BITS 7
/* The process knows the cause, or it soon passes. */
#define DETOUR_OTHER 1
#define DETOUR_TOO_BIG 2
#define DETOUR_NO_CHECKSUM 3
#define DETOUR_NEW_SENDER 4
#define DETOUR_LOCAL_LISTENER 5
#define DETOUR_RING_FULL 6

struct sender_report {
	struct stream stream;
	struct address source;
};

/* A clear Map that is in force, as it comes again and again. */
struct known_map {
	struct stream stream;
	struct address source;
	__u64 content;
	__u32 ifindex;
	__u32 length;
};

/* What the process reads when it is next awake: that the known Map `id` has come, or with 0 that a
 * lone leg has had a gap or a late packet. */
struct note {
	__u64 at;
	struct stream stream;
	__u32 id;
	__u32 meter;
	__u32 sender;
	__u16 sequence;
	__u16 first_missed;
	__u64 missed;
};

#define COPY_OF_FORWARDED 0
#define COPY_OF_DUPLICATE 1
#define COPY_OF_EARLY 2

/* What precedes a payload in a ring. */
struct copy_header {
	__u64 at;
	__u64 timestamp;
	struct stream stream;
	struct address source;
	__u32 ifindex;
	__u32 meter;
	__be16 source_port;
	__u8 kind;
	__u8 flow;
	__u32 zero;
};

/* Times are packet timestamps. */
struct shared {
	/* The latest of all the fences. */
	__u64 last_fence;
	/* A fence for every stream at once. */
	__u64 common_fence;
	/* Up to when some worker, and each worker, has sent or acted on every packet. */
	__u64 settled;
	/* When the process last ended the legs that had expired, and when a packet was last copied for
	 * being ahead of its join. Both are by `clock_now`. */
	__u64 expiry_checked;
	__u64 last_early;
	/* The worker that the latest Map went to. */
	__u32 map_worker;
	__u32 has_unicast;
	/* The program runs first on the loopback interface. */
	__u32 has_loopback;
	__u32 has_known_maps;
	__u64 settled_by_worker[MAX_WORKERS];
	/* The latest packet on its way to each worker that has raised a fence. */
	__u64 fenced_by_worker[MAX_WORKERS];
	__u8 ring_is_used[MAX_WORKERS];
	/* When a packet last came that may change what a stream, an address or a group means. */
	__u64 fences[FENCES];
	__u32 ifindexes[INTERFACES];
	/* Indexes into `copies`, whose entry 0 matches no stream. */
	__u16 shortcuts[SHORTCUTS];
	/* An SSRC, and below it the serial number of the leg whose talker it is. See forward/claims.rs. */
	__u64 claims[CLAIMS];
};

struct counters {
	__u64 packets;
	__u64 bytes;
	__u64 missed;
	__u64 recovered;
	__u64 failed;
	__u64 data;
	__u64 duplicates;
	__u64 own_speech;
	__u64 unwanted;
	__u64 unassociated;
	__u64 consumed;
	__u64 relayed;
	__u64 relay_failures;
	__u64 lost_copies;
};

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, kind);                           \
		__type(key, key_type);                        \
		__type(value, value_type);                    \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
	} name SEC(".maps")

/* The process sets the sizes of the first four. */
MAP(routes, BPF_MAP_TYPE_HASH, struct stream, struct route, 1, BPF_F_NO_PREALLOC);
MAP(copies, BPF_MAP_TYPE_ARRAY, __u32, struct route_copy, 1, BPF_F_MMAPABLE);
MAP(hops, BPF_MAP_TYPE_HASH, __u32, struct hop, 1, BPF_F_NO_PREALLOC);
MAP(meters, BPF_MAP_TYPE_ARRAY, __u32, struct meter, 1, BPF_F_MMAPABLE);
MAP(shared, BPF_MAP_TYPE_ARRAY, __u32, struct shared, 1, BPF_F_MMAPABLE);
MAP(counters, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, struct counters, 1, 0);
MAP(known_maps, BPF_MAP_TYPE_HASH, struct known_map, __u32, MAX_KNOWN_MAPS, BPF_F_NO_PREALLOC);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, SMALL_RING_SIZE);
} sender_reports SEC(".maps"), notes SEC(".maps");

/* Memory for merging, which the process adds as it is needed. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, __u32);
	__uint(max_entries, 4 * CHUNKS);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(key_size, 4);
		__uint(value_size, CHUNK_SIZE);
		__uint(max_entries, 1);
		__uint(map_flags, BPF_F_MMAPABLE);
	});
} arena SEC(".maps");

/* One for each worker, and the recorder's. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, __u32);
	__uint(max_entries, 4 * (RECORDER_RING + 1));
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_RINGBUF);
		__uint(max_entries, RING_SIZE);
	});
} rings SEC(".maps");

#define STAGE_ETHERNET 0
#define STAGE_RAW_IP 1
#define STAGE_FENCES 2
#define STAGE_REENTRY 3
#define STAGE_FAN_OUT 4
#define STAGE_MERGE 5
#define STAGE_GAPS 6
#define STAGE_DELIVER 7
#define STAGE_CONTROL 8
#define STAGE_ADMIT 9
#define STAGE_ROUTE 10
#define STAGES 11

/* The kernel empties this when the process ends, so a filter that outlives it forwards nothing. */
MAP(stages, BPF_MAP_TYPE_PROG_ARRAY, __u32, __u32, STAGES, 0);

/* The JIT of 32-bit ARM gives up on a program with an atomic instruction. The process sets this before
 * loading, and the verifier drops the code that it rules out. */
const volatile __u32 has_atomics = 1;
/* Tells this gateway's clones for local sinks from all other packets. The process chooses it. */
const volatile __u32 clone_mark = 1;

#define MILLISECOND 1000000ll
#define SECOND 1000000000ull
/* Lets later programs on the interface run, and then the stack. */
#define GO_UP TC_ACT_UNSPEC

#define ONCE(place) (*(volatile typeof(place) *)&(place))

static __always_inline void *only_entry(void *map)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(map, &zero);
}

/* outer_map.rs says why the keys are odd. */
static __always_inline void *inner_map(void *outer, __u32 index)
{
	__u32 key = 2 * index + 1;
	return bpf_map_lookup_elem(outer, &key);
}

/* `place` is a chunk's number, and below it an offset in units of 64 octets. It gives 0 until the
 * kernel has been given the chunk. */
static __always_inline void *in_arena(__u32 place, const __u32 size)
{
	__u64 offset = place % (CHUNK_SIZE / 64) * 64;
	void *map = inner_map(&arena, place / (CHUNK_SIZE / 64));
	void *chunk = map ? only_entry(map) : 0;
	asm volatile("" : "+r"(offset));
	return chunk && offset <= CHUNK_SIZE - size ? chunk + offset : 0;
}

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 32;
}

/* The clock of net/clock.rs. */
static __always_inline __u64 clock_now(void)
{
	return bpf_ktime_get_boot_ns();
}

/* In units of about a millisecond, and never 0. */
static __always_inline __u32 short_time(__u64 time)
{
	return time >> 20 | 1;
}

/* Copies `length` octets of the packet, or 64 if there are more. Returns 0 on success. */
static __always_inline int load_up_to_64(struct __sk_buff *skb, __u32 offset, void *to, __u64 length)
{
	if (!length)
		return -1;
	/* Verifiers before Linux 6.8 learn no range from a comparison with 0, but do from a mask. */
	__u64 last = (length > 64 ? 64 : length) - 1;
	asm volatile("" : "+r"(last));
	return bpf_skb_load_bytes(skb, offset, to, last % 64 + 1);
}
