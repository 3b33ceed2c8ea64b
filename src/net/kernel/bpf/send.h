/* Sends a packet to its sinks. */
#pragma once

#include "job.h"
#include "maps.h"
#include "rewrite.h"

#define LOOPBACK_IFINDEX 1

/* A hop is absent while its route or neighbour is unknown. */
static __always_inline const struct hop *hop_of(const struct sink *sink)
{
	__u32 index = sink->hop;
	return bpf_map_lookup_elem(&hops, &index);
}

/* The process hears of a new member only after a second, but its socket shows at once. */
static __always_inline int has_local_listener(struct __sk_buff *skb, const struct hop *hop, __be16 port)
{
	struct bpf_sock_tuple to = {};
	struct bpf_sock *socket;
	if (!(hop->flags & HOP_LOOPS) || hop->flags & HOP_HAS_MEMBER)
		return hop->flags & HOP_LOOPS;
	if (hop->flags & HOP_IPV6) {
		*(struct address *)to.ipv6.saddr = hop->source;
		*(struct address *)to.ipv6.daddr = hop->destination;
		to.ipv6.sport = hop->source_port;
		to.ipv6.dport = port;
		socket = bpf_sk_lookup_udp(skb, &to, sizeof(to.ipv6), BPF_F_CURRENT_NETNS, 0);
	} else {
		to.ipv4.saddr = hop->source.words[3];
		to.ipv4.daddr = hop->destination.words[3];
		to.ipv4.sport = hop->source_port;
		to.ipv4.dport = port;
		socket = bpf_sk_lookup_udp(skb, &to, sizeof(to.ipv4), BPF_F_CURRENT_NETNS, 0);
	}
	if (!socket)
		return 0;
	bpf_sk_release(socket);
	return 1;
}

/* Returns why the packet cannot be sent by this hop, or 0. */
static __always_inline int obstacle(const struct hop *hop, const struct packet *packet)
{
	if (!hop)
		return DETOUR_OTHER;
	int to_ipv6 = hop->flags & HOP_IPV6;
	if (ip_header_length(to_ipv6) + packet->udp_length > hop->mtu)
		return DETOUR_TOO_BIG;
	return to_ipv6 && !packet->has_checksum ? DETOUR_NO_CHECKSUM : 0;
}

static __always_inline int needs_payload(const struct route *route)
{
	return route->merge || route->flags & (ROUTE_RECORDS | ROUTE_COPIES_UP);
}

/* The same for all that a route does with a packet. */
static __always_inline int obstacle_on_route(struct __sk_buff *skb, struct shared *state, struct job *job)
{
	const struct route *route = &job->route;
#pragma nounroll
	for (__u32 i = 0; i < MAX_SINKS && i < ONCE(route->sink_count); i++) {
		const struct hop *hop = hop_of(&route->sinks[i]);
		const int cause = obstacle(hop, &job->packet);
		if (cause)
			return cause;
		if (i && hop->flags & HOP_LOCAL && (!ONCE(state->has_loopback) || hop->ifindex != LOOPBACK_IFINDEX))
			return DETOUR_OTHER;
		if (!(hop->flags & HOP_TAKES_OWN) && has_local_listener(skb, hop, route->sinks[i].port))
			return DETOUR_LOCAL_LISTENER;
	}
	if (route->flags & ROUTE_RELAYS) {
		const int cause = obstacle(hop_of(&route->relay), &job->packet);
		if (cause)
			return cause;
	}
	if (job->length > MAX_PAYLOAD && needs_payload(route))
		return DETOUR_TOO_BIG;
	return 0;
}

static __always_inline int is_a_ring_full(const struct route *route)
{
	return (route->flags & ROUTE_RECORDS && !has_room(RECORDER_RING)) ||
	       (route->flags & ROUTE_COPIES_UP && !has_room(route->worker));
}

/* This attaches a route, without which the stack refuses a packet for a loopback address. */
static __always_inline int send_to_this_host(struct __sk_buff *skb, __u32 ifindex)
{
	bpf_skb_change_type(skb, PACKET_HOST);
	return bpf_redirect_neigh(ifindex, 0, 0, 0);
}

static __always_inline int send_original(struct __sk_buff *skb, const struct hop *hop)
{
	return hop->flags & HOP_LOCAL ? send_to_this_host(skb, hop->ifindex) : bpf_redirect(hop->ifindex, 0);
}

/* Only the packet in hand can be given a route. So a clone for this host comes in on the loopback
 * interface, where the program runs again and knows it by its mark. */
static __always_inline void send_clone(struct __sk_buff *skb, const struct hop *hop)
{
	if (!(hop->flags & HOP_LOCAL)) {
		bpf_clone_redirect(skb, hop->ifindex, 0);
		return;
	}
	const __u32 mark = skb->mark;
	skb->mark = clone_mark;
	bpf_clone_redirect(skb, LOOPBACK_IFINDEX, BPF_F_INGRESS);
	skb->mark = mark;
}

/* Gives the packet the plain Ethernet header that `rewrite` needs. Returns 0 on success. */
static __always_inline int prepare_frame(struct __sk_buff *skb, int has_link_header)
{
	if (skb->vlan_present && bpf_skb_vlan_pop(skb))
		return -1;
	return has_link_header ? 0 : bpf_skb_change_head(skb, ETH_HLEN, 0);
}

/* Serves the last sink that waits, and runs again for the next. As a loop this took the verifier half
 * a million steps. */
SEC("classifier")
int mbsrelay_fanout(struct __sk_buff *skb)
{
	struct job *job = only_entry(&jobs);
	struct counters *totals = only_entry(&counters);
	if (!job || !totals)
		return TC_ACT_SHOT;
	__u32 last = 0;
#pragma unroll
	for (__u32 step = MAX_SINKS; step; step /= 2)
		if (job->waiting >> (last + step))
			last += step;
	ONCE(job->index) = last;
	const __u32 index = ONCE(job->index);
	job->waiting &= (1 << index) - 1;
	const struct sink sink = index == RELAY ? job->route.relay : job->route.sinks[index % MAX_SINKS];
	const struct hop *hop = hop_of(&sink);
	if (!hop || rewrite(skb, hop, &job->packet, sink.port)) {
		*(index == RELAY ? &totals->relay_failures : &totals->lost_copies) += 1;
	} else {
		totals->relayed += index == RELAY;
		if (hop->flags & HOP_TAKES_OWN && has_local_listener(skb, hop, sink.port))
			bpf_clone_redirect(skb, hop->ifindex, BPF_F_INGRESS);
		if (!job->waiting)
			return send_original(skb, hop);
		send_clone(skb, hop);
	}
	if (job->waiting)
		bpf_tail_call(skb, &stages, STAGE_FAN_OUT);
	return TC_ACT_SHOT;
}
