/* What the program shares with the process. layout_check.rs holds the Rust to it. */
#pragma once

#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <linux/types.h>

#include <bpf/bpf_helpers.h>

#define MAX_SINKS 16
#define MAX_WORKERS 64
#define FENCES 4096
#define INTERFACES 4096
#define SENDERS 4
#define FINGERPRINTS 128
#define SHORTCUTS 65536

/* IPv4 is held in its mapped form. */
struct address {
	__u32 words[4];
};

struct stream {
	struct address group;
	__be16 port;
	__u16 zero;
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

struct route {
	__u32 meter;
	__u32 tick;
	__u32 sender_salt;
	__u16 interface;
	__u16 group_fence;
	__u8 flags;
	__u8 worker;
	__u16 sink_count;
	struct sink sinks[MAX_SINKS];
	struct address source;
};

/* With one sink and no source, a packet needs only its first cache line. */
struct route_copy {
	struct stream stream;
	struct route route;
	__u32 padding[2];
};

#define HOP_IPV6 1
#define HOP_LOCAL 2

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
	/* The timestamp of the last packet left to the socket path. */
	__u64 gate;
	struct tracker senders[SENDERS];
	__u64 missed;
	__u64 recovered;
	__u64 late;
	__u64 duplicates;
	__u64 restarts;
	__u64 for_the_process[3];
	/* When RTP was last left to the socket path, with the cause in the lowest bits. */
	__u64 detour;
	/* How far the worker had got when the present wait for it began, and when that was. These
	 * two times are `short_time`s. */
	__u64 wait_settled;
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

struct sender_report {
	struct stream stream;
	struct address source;
};

/* Times are packet timestamps. */
struct shared {
	/* The latest of all the fences. */
	__u64 last_fence;
	/* A fence for every stream at once. */
	__u64 common_fence;
	/* Up to when some worker, and each worker, has sent or acted on every packet. */
	__u64 settled;
	__u64 settled_by_worker[MAX_WORKERS];
	/* When a packet last came that may change what a stream, an address or a group means. */
	__u64 fences[FENCES];
	__u32 ifindexes[INTERFACES];
	/* Indexes into `copies`, whose entry 0 matches no stream. */
	__u16 shortcuts[SHORTCUTS];
	/* When the process last ended the legs that had expired, by `clock_now`. */
	__u64 expiry_checked;
};

struct counters {
	__u64 packets;
	__u64 bytes;
	__u64 missed;
	__u64 recovered;
	__u64 failed;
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

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	/* A multiple of any page size. */
	__uint(max_entries, 1 << 16);
} sender_reports SEC(".maps");

#define STAGE_ETHERNET 0
#define STAGE_RAW_IP 1
#define STAGE_FENCES 2
#define STAGE_REENTRY 3
#define STAGE_FAN_OUT 4

/* The kernel empties this when the process ends, so a filter that outlives it forwards nothing. */
MAP(stages, BPF_MAP_TYPE_PROG_ARRAY, __u32, __u32, 5, 0);

/* The JIT of 32-bit ARM gives up on a program with an atomic instruction. The process sets this before
 * loading, and the verifier drops the code that it rules out. */
const volatile __u32 has_atomics = 1;

#define SECOND 1000000000ull
/* Lets later programs on the interface run, and then the stack. */
#define GO_UP TC_ACT_UNSPEC

#define ONCE(place) (*(volatile typeof(place) *)&(place))

static __always_inline void *only_entry(void *map)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(map, &zero);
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
