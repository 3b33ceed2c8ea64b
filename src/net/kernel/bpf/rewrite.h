/* Gives a packet the headers that the process's own socket would have given it. */
#pragma once

#include "maps.h"

#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>

#define DONT_FRAGMENT 0x4000

/* What the checksum of a packet in hand covers, besides its payload. */
struct packet {
	__u32 address_sum;
	/* Source and destination, as they lie in the header. */
	__u32 ports;
	__u16 udp_length;
	__u8 is_ipv6;
	__u8 has_checksum;
};

static __always_inline __u32 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16);
}

static __always_inline __u32 ip_header_length(int is_ipv6)
{
	return is_ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
}

static __always_inline int write_ipv4(struct __sk_buff *skb, const struct hop *hop, const struct packet *packet)
{
	struct iphdr ip = {
		.version = 4,
		.ihl = 5,
		.tos = hop->traffic_class,
		.tot_len = bpf_htons(sizeof(ip) + packet->udp_length),
		.frag_off = bpf_htons(DONT_FRAGMENT),
		.ttl = hop->ttl,
		.protocol = IPPROTO_UDP,
		.saddr = hop->source.words[3],
		.daddr = hop->destination.words[3],
	};
	const __u32 *words = (const void *)&ip;
	ip.check = ~fold((__u64)words[0] + words[1] + words[2] + hop->address_sum);
	if (packet->is_ipv6)
		return bpf_skb_store_bytes(skb, ETH_HLEN, &ip, sizeof(ip), BPF_F_RECOMPUTE_CSUM);
	/* One valid IPv4 header sums to the same as another, so the device's checksum stays right. */
	struct iphdr *place = (void *)(long)skb->data + ETH_HLEN;
	if ((void *)(place + 1) > (void *)(long)skb->data_end)
		return -1;
	*place = ip;
	return 0;
}

static __always_inline int write_ipv6(struct __sk_buff *skb, const struct hop *hop, const struct packet *packet)
{
	struct ipv6hdr ip = {
		.version = 6,
		.priority = hop->traffic_class >> 4,
		.flow_lbl = { hop->traffic_class << 4 },
		.payload_len = bpf_htons(packet->udp_length),
		.nexthdr = IPPROTO_UDP,
		.hop_limit = hop->ttl,
	};
	*(struct address *)&ip.saddr = hop->source;
	*(struct address *)&ip.daddr = hop->destination;
	return bpf_skb_store_bytes(skb, ETH_HLEN, &ip, sizeof(ip), BPF_F_RECOMPUTE_CSUM);
}

/* The packet must have an Ethernet header. The checksum is adjusted and not computed, so a packet
 * that came damaged is still discarded by its sink. Returns 0 on success. */
static __always_inline int rewrite(struct __sk_buff *skb, const struct hop *hop, struct packet *packet, __u32 port)
{
	int to_ipv6 = hop->flags & HOP_IPV6;
	__be16 protocol = to_ipv6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);
	if (to_ipv6 != packet->is_ipv6 && bpf_skb_change_proto(skb, protocol, 0))
		return -1;
	if (to_ipv6 ? write_ipv6(skb, hop, packet) : write_ipv4(skb, hop, packet))
		return -1;

	__u32 udp = ETH_HLEN + ip_header_length(to_ipv6);
	__u32 ports = hop->source_port | port << 16;
	if (packet->has_checksum) {
		/* The helper knows whether the field holds a whole checksum or awaits the device. */
		__u32 check = udp + offsetof(struct udphdr, check);
		__u32 change = hop->address_sum + (~packet->address_sum & 0xffff);
		if (bpf_l4_csum_replace(skb, check, 0, change, BPF_F_PSEUDO_HDR | BPF_F_MARK_MANGLED_0) ||
		    bpf_l4_csum_replace(skb, check, packet->ports, ports, sizeof(ports) | BPF_F_MARK_MANGLED_0))
			return -1;
	}
	struct ethhdr *ethernet = (void *)(long)skb->data;
	__u32 *place = (void *)ethernet + udp;
	if ((void *)(place + 1) > (void *)(long)skb->data_end)
		return -1;
	*place = ports;
#pragma unroll
	for (int i = 0; i < ETH_ALEN; i++)
		((__u16 *)ethernet)[i] = ((const __u16 *)hop->macs)[i];
	ethernet->h_proto = protocol;
	skb->priority = hop->priority;
	packet->address_sum = hop->address_sum;
	packet->ports = ports;
	packet->is_ipv6 = to_ipv6;
	return 0;
}
