/* Sends a packet to its sinks. */
#pragma once

#include "maps.h"
#include "rewrite.h"

/* A packet on its way to several sinks. */
struct fan_out {
	struct packet packet;
	/* How many sinks still wait for it. They are served from the last. */
	__u32 left;
	struct sink sinks[MAX_SINKS];
};

MAP(fan_outs, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, struct fan_out, 1, 0);

/* A hop is absent while its route or neighbour is unknown. */
static __always_inline const struct hop *hop_of(const struct sink *sink)
{
	__u32 index = sink->hop;
	return bpf_map_lookup_elem(&hops, &index);
}

/* Returns why the packet cannot be sent by this hop, or 0. */
static __always_inline int obstacle(const struct hop *hop, const struct packet *packet)
{
	int to_ipv6 = hop->flags & HOP_IPV6;
	if (ip_header_length(to_ipv6) + packet->udp_length > hop->mtu)
		return DETOUR_TOO_BIG;
	return to_ipv6 && !packet->has_checksum ? DETOUR_NO_CHECKSUM : 0;
}

static __always_inline int obstacle_to_clones(const struct route *route, const struct packet *packet)
{
#pragma nounroll
	for (__u32 i = 1; i < MAX_SINKS && i < ONCE(route->sink_count); i++) {
		const struct hop *hop = hop_of(&route->sinks[i]);
		/* Only the packet itself, and no clone of it, can be given a route to this host. */
		if (!hop || hop->flags & HOP_LOCAL)
			return DETOUR_OTHER;
		int cause = obstacle(hop, packet);
		if (cause)
			return cause;
	}
	return 0;
}

static __always_inline int send_original(struct __sk_buff *skb, const struct hop *hop, struct packet *packet, __u32 port,
					 struct counters *totals)
{
	if (!hop || rewrite(skb, hop, packet, port)) {
		totals->failed++;
		return TC_ACT_SHOT;
	}
	totals->packets++;
	totals->bytes += packet->udp_length - sizeof(struct udphdr);
	if (!(hop->flags & HOP_LOCAL))
		return bpf_redirect(hop->ifindex, 0);
	/* This attaches a route, without which the stack refuses a packet for a loopback address. */
	bpf_skb_change_type(skb, PACKET_HOST);
	return bpf_redirect_neigh(hop->ifindex, 0, 0, 0);
}

/* Returns only on failure. */
static __always_inline void send_to_all(struct __sk_buff *skb, const struct route *route, const struct packet *packet)
{
	struct fan_out *fan_out = only_entry(&fan_outs);
	if (!fan_out)
		return;
	fan_out->packet = *packet;
	fan_out->left = route->sink_count;
	__builtin_memcpy(fan_out->sinks, route->sinks, sizeof(route->sinks));
	bpf_tail_call(skb, &stages, STAGE_FAN_OUT);
}

/* Serves one sink and runs again for the next. As a loop this took the verifier half a million steps. */
SEC("classifier")
int mbsrelay_fanout(struct __sk_buff *skb)
{
	struct fan_out *fan_out = only_entry(&fan_outs);
	struct counters *totals = only_entry(&counters);
	if (!fan_out || !totals)
		return TC_ACT_SHOT;
	const __u32 index = --fan_out->left % MAX_SINKS;
	const struct sink *sink = &fan_out->sinks[index];
	const struct hop *hop = hop_of(sink);
	if (!index)
		return send_original(skb, hop, &fan_out->packet, sink->port, totals);
	if (hop && !rewrite(skb, hop, &fan_out->packet, sink->port))
		bpf_clone_redirect(skb, hop->ifindex, 0);
	bpf_tail_call(skb, &stages, STAGE_FAN_OUT);
	totals->failed++;
	return TC_ACT_SHOT;
}
