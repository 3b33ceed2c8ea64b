/* The kernel path: forwards RTP at tc ingress, and leaves everything else to the socket path.
 * tools/build-bpf compiles it into forward.o.
 *
 * Every function is inlined. Global ones need the kernel's BTF, which many routers lack, and with
 * any at all 32-bit ARM interprets the program. */
#include "detours.h"
#include "fences.h"
#include "maps.h"
#include "meter.h"
#include "send.h"

#define VLAN_ID 0xfff
#define FRAGMENT_BITS 0x3fff
#define LONGEST_HEADERS (ETH_HLEN + sizeof(struct ipv6hdr) + sizeof(struct udphdr) + sizeof(struct rtp))

char LICENSE[] SEC("license") = "MIT";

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

/* Whether the packet is as long as that. On raw IP `data` is a copy of its start. */
static __always_inline int reaches(struct __sk_buff *skb, const __u32 link_length, const void *data, const void *end)
{
	return link_length ? end <= (void *)(long)skb->data_end : end - data <= skb->len;
}

static __always_inline int forward(struct __sk_buff *skb, void *data, const __u32 link_length, const int is_ipv6)
{
	struct packet packet = { .is_ipv6 = is_ipv6 };
	struct address source = { { 0, 0, bpf_htonl(0xffff) } };
	struct stream stream = { .group = source };
	struct udphdr *udp = data + link_length + ip_header_length(is_ipv6);
	struct shared *state = only_entry(&shared);
	__u32 stated_length;
	if (!reaches(skb, link_length, data, udp + 1) || !state)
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
	if (!reaches(skb, link_length, data, rtp + 1) || length < sizeof(*rtp))
		return go_up_unread(skb, state, &stream);
	if (rtp->version >> 6 != 2)
		return GO_UP;
	const struct rtp header = *rtp;
	const int is_rtcp = header.type >= 192 && header.type <= 223;

	const struct route *route = route_of(state, &stream);
	struct meter *meter = 0;
	if (route && ONCE(state->ifindexes[route->interface % INTERFACES]) == skb->ifindex &&
	    !(route->flags & ROUTE_HAS_SOURCE && !is_same(&route->source, &source)))
		meter = bpf_map_lookup_elem(&meters, &route->meter);
	if (!route || !meter)
		return is_rtcp ? fence_datagram(skb, payload) : GO_UP;
	const __u64 settled = ONCE(state->settled_by_worker[route->worker % MAX_WORKERS]);
	__u8 flags = route->flags;
	if (flags & ROUTE_REPORTS_SENDERS && !is_same(&route->source, &source)) {
		report_sender(meter, &stream, &source);
		if (flags & ROUTE_LEAVES_NEW_SENDERS && !is_rtcp)
			return take_detour(skb, meter, settled, DETOUR_NEW_SENDER);
		flags &= ~ROUTE_NEVER_WAITS;
	}
	if (is_rtcp) {
		if (flags & ROUTE_ORDERS_FLOOR)
			close_gate(skb, meter, settled);
		return fence_datagram(skb, payload);
	}

	const struct hop *hop = hop_of(&route->sinks[0]);
	if (!hop || flags & ROUTE_LEAVES_ALL)
		return take_detour(skb, meter, settled, DETOUR_OTHER);
	const int cause = obstacle(hop, &packet) ?: obstacle_to_clones(route, &packet);
	if (cause)
		return take_detour(skb, meter, settled, cause);
	const __u64 now = clock_now();
	const int must_wait = ONCE(meter->gate) > settled || is_fenced(skb, state, &stream, route) ||
			      (flags & ROUTE_EXPIRES && may_have_expired(state, meter, now));
	if (must_wait && !(flags & ROUTE_NEVER_WAITS) && !has_waited_in_vain(meter, settled, now))
		return take_detour(skb, meter, settled, DETOUR_OTHER);

	struct counters *totals = only_entry(&counters);
	if (!totals)
		return GO_UP;
	const struct sample sample = sample_of(skb, payload, &header, route, length);
	record_rtp(meter, totals, &sample, now);
	if (skb->vlan_present && bpf_skb_vlan_pop(skb))
		goto failed;
	if (!link_length && bpf_skb_change_head(skb, ETH_HLEN, 0))
		goto failed;
	if (route->sink_count == 1)
		return send_original(skb, hop, &packet, route->sinks[0].port, totals);
	send_to_all(skb, route, &packet);
failed:
	totals->failed++;
	return TC_ACT_SHOT;
}

static __always_inline int classify(struct __sk_buff *skb, void *data, const __u32 link_length)
{
	if (skb->protocol == bpf_htons(ETH_P_IP))
		return forward(skb, data, link_length, 0);
	return forward(skb, data, link_length, 1);
}

SEC("classifier")
int mbsrelay_frames(struct __sk_buff *skb)
{
	/* Some drivers leave the headers in a page. */
	const __u32 linear = skb->data_end - skb->data;
	if (linear < LONGEST_HEADERS && linear < skb->len)
		bpf_skb_pull_data(skb, skb->len < LONGEST_HEADERS ? skb->len : LONGEST_HEADERS);
	return classify(skb, (void *)(long)skb->data, ETH_HLEN);
}

/* A verifier that checks alignment takes every packet to begin with an Ethernet header, and so would
 * not let words be read from this one in place. */
SEC("classifier")
int mbsrelay_packet(struct __sk_buff *skb)
{
	__u32 headers[16] = {};
	if (load_up_to_64(skb, 0, headers, skb->len))
		return GO_UP;
	/* What is rewritten later must not be in a page. */
	if (skb->data_end - skb->data < LONGEST_HEADERS && skb->data_end - skb->data < skb->len)
		bpf_skb_pull_data(skb, skb->len < LONGEST_HEADERS ? skb->len : LONGEST_HEADERS);
	return classify(skb, headers, 0);
}

/* The JIT of 32-bit ARM runs a stage in the frame of the program that was entered. Linux 6.12 makes that
 * frame no larger than this program needs, and a stage then overwrites the kernel's stack. */
static __always_inline void claim_whole_stack(void)
{
	asm volatile("*(u64 *)(r10 - 512) = %0" ::"r"(0ull));
}

static __always_inline int is_ip_for_this_device(struct __sk_buff *skb)
{
	/* VLAN 0 only gives a priority. Any other belongs to a device of its own. */
	if (skb->vlan_present && skb->vlan_tci & VLAN_ID)
		return 0;
	return skb->pkt_type != PACKET_OTHERHOST &&
	       (skb->protocol == bpf_htons(ETH_P_IP) || skb->protocol == bpf_htons(ETH_P_IPV6));
}

/* The two programs that are attached. */

SEC("classifier")
int mbsrelay_ether(struct __sk_buff *skb)
{
	claim_whole_stack();
	if (is_ip_for_this_device(skb))
		bpf_tail_call(skb, &stages, STAGE_ETHERNET);
	return GO_UP;
}

/* Some modems' drivers (qmimux, older mhi_wwan_mbim) leave other octets before the IP header. */
SEC("classifier")
int mbsrelay_raw_ip(struct __sk_buff *skb)
{
	/* These reach the first octet of the destination in either family. */
	union {
		__u8 octets[28];
		__u16 halves[14];
		__u32 words[7];
	} ip, first;
	claim_whole_stack();
	if (!is_ip_for_this_device(skb) || bpf_skb_load_bytes(skb, 0, &first, sizeof(first)))
		return GO_UP;
	/* This fails for a header that is in a page, and such a header has nothing before it. */
	if (bpf_skb_load_bytes_relative(skb, 0, &ip, sizeof(ip), BPF_HDR_START_NET))
		ip = first;
	const int is_ipv6 = skb->protocol == bpf_htons(ETH_P_IPV6);
	if (is_ipv6 ? ip.octets[24] != 0xff : ip.octets[16] >> 4 != 0xe)
		return GO_UP;
	__u32 difference = 0;
#pragma unroll
	for (int i = 0; i < 7; i++)
		difference |= ip.words[i] ^ first.words[i];
	if (!difference) {
		bpf_tail_call(skb, &stages, STAGE_RAW_IP);
		return GO_UP;
	}
	const __u32 ip_length = is_ipv6 ? sizeof(struct ipv6hdr) + bpf_ntohs(ip.halves[2]) : bpf_ntohs(ip.halves[1]);
	if (skb->len == ETH_HLEN + ip_length)
		bpf_tail_call(skb, &stages, STAGE_ETHERNET);
	else
		bpf_tail_call(skb, &stages, STAGE_REENTRY);
	return GO_UP;
}

/* No helper removes those octets, but the kernel does when it hands the packet to a raw-IP device
 * again. Every multicast packet takes this way, so they keep their order. */
SEC("classifier")
int mbsrelay_again(struct __sk_buff *skb)
{
	return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}
