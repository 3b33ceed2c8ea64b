/* The kernel path: forwards media at tc ingress, and leaves control and the rare cases to the socket path.
 * A packet passes through stages, which call each other:
 *
 *   ether or raw_ip -> frames or packet -> route -> admit -> merge -> gaps -> deliver -> fanout
 *                                               \-> control -> fences
 *
 * tools/build-bpf compiles it into forward.o.
 *
 * Every function is inlined. Global ones need the kernel's BTF, which many routers lack, and with
 * any at all 32-bit ARM interprets the program. */
#include "admit.h"
#include "control.h"
#include "deliver.h"
#include "detours.h"
#include "fences.h"
#include "job.h"
#include "maps.h"
#include "meter.h"
#include "routes.h"
#include "send.h"

#define VLAN_ID 0xfff
#define FRAGMENT_BITS 0x3fff
#define LONGEST_HEADERS (ETH_HLEN + sizeof(struct ipv6hdr) + sizeof(struct udphdr) + sizeof(struct rtp))

char LICENSE[] SEC("license") = "MIT";

/* For a packet that cannot be read as it is: nothing for its address may overtake it. Unicast may be
 * anything, and counts only if it shows the port of a leg. */
static __always_inline int go_up_unread(struct __sk_buff *skb, struct shared *state, const struct stream *stream,
					int is_multicast)
{
	if (is_multicast || bpf_map_lookup_elem(&routes, stream))
		raise(skb, state, &state->fences[stream_fence(stream->group.words[3], 0)]);
	return GO_UP;
}

static __always_inline int is_rtcp(const struct rtp *header)
{
	return header->version >> 6 == 2 && header->type >= 192 && header->type <= 223;
}

/* Whether the packet is as long as that. On raw IP `data` is a copy of its start. */
static __always_inline int reaches(struct __sk_buff *skb, const __u32 link_length, const void *data, const void *end)
{
	return link_length ? end <= (void *)(long)skb->data_end : end - data <= skb->len;
}

/* The commonest case, in one stage and with nothing copied. GO_UP leaves it to the later stages. */
static __always_inline int forward_plain(struct __sk_buff *skb, struct shared *state, struct job *job,
					 const struct route *route, const struct stream *stream, const struct address *source,
					 struct packet *packet, const struct rtp *header, __u32 payload, __u64 now,
					 const __u32 link_length)
{
	if ((route->flags & (ROUTE_PLAIN | ROUTE_LEAVES_ALL)) != ROUTE_PLAIN || !admits(skb, state, route, source) ||
	    (route->flags & ROUTE_REPORTS_SENDERS && !is_same(&route->source, source)))
		return GO_UP;
	struct meter *meter = bpf_map_lookup_elem(&meters, &route->meter);
	if (!meter || must_wait(skb, state, stream, route, meter, now))
		return GO_UP;
	const struct hop *hop = hop_of(&route->sinks[0]);
	if (obstacle(hop, packet) || hop->flags & HOP_LOOPS)
		return GO_UP;
	struct counters *totals = only_entry(&counters);
	if (!totals)
		return GO_UP;
	const __u32 length = packet->udp_length - sizeof(struct udphdr);
	const struct sample sample = sample_of(skb, payload, header, route, length);
	record_on_lone_leg(meter, totals, stream, route, &sample, now, &job->tracked);
	if (prepare_frame(skb, link_length) || rewrite(skb, hop, packet, route->sinks[0].port)) {
		totals->failed++;
		return TC_ACT_SHOT;
	}
	totals->packets++;
	totals->bytes += length;
	return send_original(skb, hop);
}

/* Replaces the first of the stream's routes, which the job has, by the one that is the packet's. */
static __always_inline void choose_route(struct __sk_buff *skb, struct shared *state, struct job *job)
{
	struct route *route = &job->route;
	struct stream *stream = &job->header.stream;
	if (!route->born) {
		route->flags = ROUTE_UNSERVED;
		return;
	}
	if (route->flags & ROUTE_SHARED_PORT) {
		stream->owner = job->is_rtp ? owner_of(state, stream, bpf_ntohl(job->rtp.ssrc)) : 0;
		if (!stream->owner)
			return;
	} else if (admits(skb, state, route, &job->header.source)) {
		return;
	} else {
		stream->position = 1;
	}
	const struct route *other = other_route(skb, state, stream, &job->header.source);
	if (other)
		*route = *other;
	else
		route->flags |= ROUTE_UNSERVED;
}

SEC("classifier")
int mbsrelay_route(struct __sk_buff *skb)
{
	struct job *job = only_entry(&jobs);
	struct shared *state = only_entry(&shared);
	if (!job || !state)
		return GO_UP;
	struct route *route = &job->route;
	job->is_rtp = job->rtp.version >> 6 == 2 && !is_rtcp(&job->rtp);
	job->cause = 0;
	choose_route(skb, state, job);
	if ((route->flags & (ROUTE_REPORTS_SENDERS | ROUTE_UNSERVED)) == ROUTE_REPORTS_SENDERS &&
	    !is_same(&route->source, &job->header.source)) {
		struct meter *meter = bpf_map_lookup_elem(&meters, &route->meter);
		if (meter)
			report_sender(meter, &job->header.stream, &job->header.source);
		job->cause = route->flags & ROUTE_LEAVES_NEW_SENDERS ? DETOUR_NEW_SENDER : 0;
		route->flags &= ~ROUTE_NEVER_WAITS;
	}
	if (is_rtcp(&job->rtp)) {
		skb->cb[CB_OFFSET] = job->payload;
		skb->cb[CB_REPEATS] = 0;
		bpf_tail_call(skb, &stages, STAGE_CONTROL);
		return GO_UP;
	}
	const int takes_anything = route->flags & (ROUTE_UNWANTED | ROUTE_UNASSOCIATED) || (route->flow == FLOW_DATA && route->merge);
	if (job->is_rtp)
		job->sample = sample_of(skb, job->payload, &job->rtp, route, job->length);
	else if (!takes_anything)
		route->flags |= ROUTE_UNSERVED;
	job->header.meter = route->meter;
	job->header.flow = route->flow;
	bpf_tail_call(skb, &stages, STAGE_ADMIT);
	return GO_UP;
}

static __always_inline int forward(struct __sk_buff *skb, void *data, const __u32 link_length, const int is_ipv6)
{
	struct packet packet = { .is_ipv6 = is_ipv6 };
	struct address source = { { 0, 0, bpf_htonl(0xffff) } };
	struct stream stream = { .group = source };
	struct udphdr *udp = data + link_length + ip_header_length(is_ipv6);
	struct shared *state = only_entry(&shared);
	__u32 stated_length;
	int is_multicast;
	if (!reaches(skb, link_length, data, udp + 1) || !state)
		return GO_UP;

	if (is_ipv6) {
		struct ipv6hdr *ip = data + link_length;
		is_multicast = ip->daddr.in6_u.u6_addr8[0] == 0xff;
		if (ip->version != 6 || !(is_multicast || (ONCE(state->has_unicast) && ip->nexthdr != IPPROTO_TCP)))
			return GO_UP;
		source = *(struct address *)&ip->saddr;
		stream.group = *(struct address *)&ip->daddr;
		/* MLD comes behind a hop-by-hop header. */
		if ((ip->nexthdr == IPPROTO_HOPOPTS ? *(__u8 *)udp : ip->nexthdr) == IPPROTO_ICMPV6)
			return GO_UP;
		if (ip->nexthdr != IPPROTO_UDP) {
			/* In a first fragment, the port lies where `udp + 1` would have it. */
			if (ip->nexthdr == IPPROTO_FRAGMENT && reaches(skb, link_length, data, udp + 2))
				stream.port = udp[1].dest;
			return go_up_unread(skb, state, &stream, is_multicast);
		}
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
		is_multicast = IN_MULTICAST(bpf_ntohl(ip->daddr));
		if (ip->protocol != IPPROTO_UDP || ip->version != 4 || !(is_multicast || ONCE(state->has_unicast)))
			return GO_UP;
		source.words[3] = ip->saddr;
		stream.group.words[3] = ip->daddr;
		stream.port = udp->dest;
		if (ip->ihl != 5 || ip->frag_off & bpf_htons(FRAGMENT_BITS))
			return go_up_unread(skb, state, &stream, is_multicast);
		packet.address_sum = fold((__u64)ip->saddr + ip->daddr);
		stated_length = bpf_ntohs(ip->tot_len) - sizeof(*ip);
		if (fold((__u64)words[0] + words[1] + words[2] + packet.address_sum) != 0xffff ||
		    IN_MULTICAST(bpf_ntohl(ip->saddr)))
			return GO_UP;
	}
	const __u32 payload = link_length + ip_header_length(is_ipv6) + sizeof(*udp);
	packet.udp_length = bpf_ntohs(udp->len);
	packet.ports = *(__u32 *)udp;
	const __u16 checksum = udp->check;
	packet.has_checksum = checksum != 0;
	stream.port = udp->dest;
	const __u32 length = packet.udp_length - sizeof(*udp);
	/* What follows the datagram in its frame is not for the sink, and may not fit its link. */
	if (skb->gso_size || packet.udp_length != stated_length || packet.udp_length < sizeof(*udp) ||
	    payload + length != skb->len)
		return go_up_unread(skb, state, &stream, is_multicast);

	const struct rtp *rtp = (void *)(udp + 1);
	/* An empty report is shorter than any RTP, and must keep its place too. */
	if (!reaches(skb, link_length, data, rtp + 1) || length < sizeof(*rtp))
		return go_up_unread(skb, state, &stream, is_multicast);
	const struct rtp header = *rtp;
	const struct route *route = first_route(state, &stream);
	if (!route && !(is_multicast && (is_rtcp(&header) || is_any_fence_up(state))))
		return GO_UP;
	struct job *job = only_entry(&jobs);
	if (!job)
		return GO_UP;
	const __u64 now = clock_now();
	if (route && header.version >> 6 == 2 && !is_rtcp(&header)) {
		const int action = forward_plain(skb, state, job, route, &stream, &source, &packet, &header, payload, now, link_length);
		if (action != GO_UP)
			return action;
	}
	job->packet = packet;
	job->rtp = header;
	job->payload = payload;
	job->length = length;
	job->checksum = checksum;
	job->has_link_header = link_length != 0;
	job->header = (struct copy_header){ now, skb->tstamp, stream, source, skb->ifindex, .source_port = packet.ports };
	if (route)
		job->route = *route;
	else
		job->route.born = 0;
	bpf_tail_call(skb, &stages, STAGE_ROUTE);
	return GO_UP;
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

static __always_inline int is_for_unicast_leg(struct __sk_buff *skb, int is_ipv6)
{
	struct stream stream = { .group = { { 0, 0, bpf_htonl(0xffff) } } };
	const int failed =
		is_ipv6 ? bpf_skb_load_bytes_relative(skb, offsetof(struct ipv6hdr, daddr), &stream.group, 16, BPF_HDR_START_NET) :
			  bpf_skb_load_bytes_relative(skb, offsetof(struct iphdr, daddr), &stream.group.words[3], 4,
						      BPF_HDR_START_NET);
	const __u32 port = ip_header_length(is_ipv6) + offsetof(struct udphdr, dest);
	return !failed && !bpf_skb_load_bytes_relative(skb, port, &stream.port, 2, BPF_HDR_START_NET) &&
	       bpf_map_lookup_elem(&routes, &stream);
}

/* The two programs that are attached. */

SEC("classifier")
int mbsrelay_ether(struct __sk_buff *skb)
{
	claim_whole_stack();
	if (skb->mark == clone_mark && skb->ifindex == LOOPBACK_IFINDEX) {
		skb->mark = 0;
		return send_to_this_host(skb, LOOPBACK_IFINDEX);
	}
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
	const int is_multicast = is_ipv6 ? ip.octets[24] == 0xff : ip.octets[16] >> 4 == 0xe;
	if (!is_multicast && (is_ipv6 ? ip.octets[6] == IPPROTO_TCP : ip.octets[9] != IPPROTO_UDP))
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
	else if (is_multicast || is_for_unicast_leg(skb, is_ipv6))
		bpf_tail_call(skb, &stages, STAGE_REENTRY);
	return GO_UP;
}

/* No helper removes those octets, but the kernel does when it hands the packet to a raw-IP device
 * again. Every packet of a stream takes this way, so they keep their order. */
SEC("classifier")
int mbsrelay_again(struct __sk_buff *skb)
{
	return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}
