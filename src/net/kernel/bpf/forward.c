/* The kernel path: forwards RTP at tc ingress, and leaves everything else to the socket path.
 * tools/build-bpf compiles it into forward.o. */
#include "fences.h"
#include "maps.h"
#include "meter.h"
#include "rewrite.h"

#include <linux/pkt_cls.h>

/* Lets later programs on the interface run, and then the stack. */
#define GO_UP TC_ACT_UNSPEC
#define FRAGMENT_BITS 0x3fff
#define LONGEST_HEADERS (ETH_HLEN + sizeof(struct ipv6hdr) + sizeof(struct udphdr) + sizeof(struct rtp))

char LICENSE[] SEC("license") = "MIT";

static __always_inline const struct hop *hop_of(const struct sink *sink)
{
	__u32 index = sink->hop;
	return bpf_map_lookup_elem(&hops, &index);
}

/* A hop is absent while its route or neighbour is unknown. */
static __always_inline int can_take(const struct hop *hop, const struct packet *packet)
{
	int to_ipv6 = hop && hop->flags & HOP_IPV6;
	return hop && ip_header_length(to_ipv6) + packet->udp_length <= hop->mtu && (packet->has_checksum || !to_ipv6);
}

/* Only the packet itself, and no clone of it, can be given a route to this host. */
__noinline int can_take_clones(const struct route *route, const struct packet *packet)
{
	if (!route || !packet)
		return 0;
	for (__u32 i = 1; i < MAX_SINKS && i < route->sink_count; i++) {
		const struct hop *hop = hop_of(&route->sinks[i]);
		if (!can_take(hop, packet) || hop->flags & HOP_LOCAL)
			return 0;
	}
	return 1;
}

__noinline int send_clones(struct __sk_buff *skb, const struct route *route, struct packet *packet)
{
	if (!route || !packet)
		return 0;
	for (__u32 i = 1; i < MAX_SINKS && i < route->sink_count; i++) {
		const struct hop *hop = hop_of(&route->sinks[i]);
		if (hop && !rewrite(skb, hop, packet, route->sinks[i].port))
			bpf_clone_redirect(skb, hop->ifindex, 0);
	}
	return 0;
}

static __always_inline int is_same(const struct address *a, const struct address *b)
{
	return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) | (a->words[2] ^ b->words[2]) |
		 (a->words[3] ^ b->words[3]));
}

/* shortcuts.rs says why the hash table comes second. */
static __always_inline const struct route *route_of(struct shared *state, const struct stream *stream)
{
	__u32 place = (bpf_ntohl(stream->group.words[3]) + 3 * bpf_ntohs(stream->port)) % SHORTCUTS;
	__u32 index = ONCE(state->shortcuts[place]);
	const struct route_copy *copy = bpf_map_lookup_elem(&copies, &index);
	if (copy && copy->stream.port == stream->port && is_same(&copy->stream.group, &stream->group))
		return &copy->route;
	return bpf_map_lookup_elem(&routes, stream);
}

/* For a packet whose port is not plain to see: nothing for its address may overtake it. */
static __always_inline int go_up_unread(struct __sk_buff *skb, struct shared *state, const struct stream *stream)
{
	raise(skb, state, &state->fences[stream_fence(stream->group.words[3], 0)]);
	return GO_UP;
}

static __always_inline int forward(struct __sk_buff *skb, const __u32 link_length, const int is_ipv6)
{
	void *data = (void *)(long)skb->data, *end = (void *)(long)skb->data_end;
	struct packet packet = { .is_ipv6 = is_ipv6 };
	struct address source = { { 0, 0, bpf_htonl(0xffff) } };
	struct stream stream = { .group = source };
	struct udphdr *udp = data + link_length + ip_header_length(is_ipv6);
	struct shared *state = only_entry(&shared);
	__u32 stated_length;
	if ((void *)(udp + 1) > end || !state)
		return GO_UP;

	if (is_ipv6) {
		struct ipv6hdr *ip = data + link_length;
		if (ip->daddr.in6_u.u6_addr8[0] != 0xff || ip->version != 6)
			return GO_UP;
		source = *(struct address *)&ip->saddr;
		stream.group = *(struct address *)&ip->daddr;
		/* MLD comes behind a hop-by-hop header. */
		if ((ip->nexthdr == IPPROTO_HOPOPTS ? *(__u8 *)udp : ip->nexthdr) == IPPROTO_ICMPV6)
			return GO_UP;
		if (ip->nexthdr != IPPROTO_UDP)
			return go_up_unread(skb, state, &stream);
		__u64 sum = 0;
#pragma unroll
		for (int i = 0; i < 4; i++)
			sum += (__u64)source.words[i] + stream.group.words[i];
		packet.address_sum = fold(sum);
		stated_length = bpf_ntohs(ip->payload_len);
		if (!udp->check || ip->saddr.in6_u.u6_addr8[0] == 0xff)
			return GO_UP;
	} else {
		struct iphdr *ip = data + link_length;
		const __u32 *words = (const void *)ip;
		if (ip->protocol != IPPROTO_UDP || !IN_MULTICAST(bpf_ntohl(ip->daddr)) || ip->version != 4)
			return GO_UP;
		source.words[3] = ip->saddr;
		stream.group.words[3] = ip->daddr;
		if (ip->ihl != 5 || ip->frag_off & bpf_htons(FRAGMENT_BITS))
			return go_up_unread(skb, state, &stream);
		packet.address_sum = fold((__u64)ip->saddr + ip->daddr);
		stated_length = bpf_ntohs(ip->tot_len) - sizeof(*ip);
		if (fold((__u64)words[0] + words[1] + words[2] + packet.address_sum) != 0xffff ||
		    IN_MULTICAST(bpf_ntohl(ip->saddr)))
			return GO_UP;
	}
	const __u32 payload = link_length + ip_header_length(is_ipv6) + sizeof(*udp);
	packet.udp_length = bpf_ntohs(udp->len);
	packet.ports = *(__u32 *)udp;
	packet.has_checksum = udp->check != 0;
	stream.port = udp->dest;
	const __u32 length = packet.udp_length - sizeof(*udp);
	/* What follows the datagram in its frame is not for the sink, and may not fit its link. */
	if (skb->gso_size || packet.udp_length != stated_length || packet.udp_length < sizeof(*udp) ||
	    payload + length != skb->len)
		return go_up_unread(skb, state, &stream);

	const struct rtp *rtp = (void *)(udp + 1);
	/* An empty report is shorter than any RTP, and must keep its place too. */
	if ((void *)(rtp + 1) > end || length < sizeof(*rtp))
		return go_up_unread(skb, state, &stream);
	if (rtp->version >> 6 != 2)
		return GO_UP;
	const struct rtp header = *rtp;
	const int is_rtcp = header.type >= 192 && header.type <= 223;
	if (is_rtcp)
		fence_datagram(skb, payload, payload + length);

	const struct route *route = route_of(state, &stream);
	if (!route || ONCE(state->ifindexes[route->interface % INTERFACES]) != skb->ifindex ||
	    (route->flags & ROUTE_HAS_SOURCE && !is_same(&route->source, &source)) ||
	    (is_rtcp && !(route->flags & ROUTE_ORDERS_FLOOR)))
		return GO_UP;
	struct meter *meter = bpf_map_lookup_elem(&meters, &route->meter);
	struct counters *totals = only_entry(&counters);
	if (!meter || !totals)
		return GO_UP;

	/* Once a packet has gone up, those behind it follow until the worker has sent them all. */
	const __u64 settled = ONCE(state->settled_by_worker[route->worker % MAX_WORKERS]);
	const struct hop *hop = hop_of(&route->sinks[0]);
	if (is_rtcp || ONCE(meter->gate) > settled || is_fenced(state, &stream, route) || !can_take(hop, &packet) ||
	    (route->sink_count > 1 && !can_take_clones(route, &packet))) {
		ONCE(meter->gate) = stamp(skb, settled);
		return GO_UP;
	}

	const struct sample sample = sample_of(&header, route, length);
	record_rtp(route->meter, &sample);
	if (!link_length && bpf_skb_change_head(skb, ETH_HLEN, 0))
		goto failed;
	if (route->sink_count > 1)
		send_clones(skb, route, &packet);
	if (rewrite(skb, hop, &packet, route->sinks[0].port))
		goto failed;
	totals->packets++;
	totals->bytes += length;
	if (!(hop->flags & HOP_LOCAL))
		return bpf_redirect(hop->ifindex, 0);
	/* This attaches a route, without which the stack refuses a packet for a loopback address. */
	bpf_skb_change_type(skb, PACKET_HOST);
	return bpf_redirect_neigh(hop->ifindex, 0, 0, 0);
failed:
	totals->failed++;
	return TC_ACT_SHOT;
}

static __always_inline int classify(struct __sk_buff *skb, const __u32 link_length)
{
	/* A tagged frame belongs to the VLAN's own device. */
	if (skb->vlan_present || skb->pkt_type == PACKET_OTHERHOST)
		return GO_UP;
	/* Some drivers leave the headers in a page. */
	const __u32 linear = skb->data_end - skb->data;
	if (linear < LONGEST_HEADERS && linear < skb->len)
		bpf_skb_pull_data(skb, skb->len < LONGEST_HEADERS ? skb->len : LONGEST_HEADERS);
	if (skb->protocol == bpf_htons(ETH_P_IP))
		return forward(skb, link_length, 0);
	if (skb->protocol == bpf_htons(ETH_P_IPV6))
		return forward(skb, link_length, 1);
	return GO_UP;
}

SEC("classifier")
int mbsrelay_ether(struct __sk_buff *skb)
{
	return classify(skb, ETH_HLEN);
}

SEC("classifier")
int mbsrelay_raw_ip(struct __sk_buff *skb)
{
	return classify(skb, 0);
}
