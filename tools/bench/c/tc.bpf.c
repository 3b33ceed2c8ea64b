/* The floor (look up, rewrite, redirect, and nothing else) and the baseline (drop on arrival). */
#include "route.h"
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 16384);
	__type(key, struct endpoint);
	__type(value, struct route);
} routes SEC(".maps");

static __always_inline __u32 change(__u32 old, __u32 new)
{
	return (~old >> 16) + (~old & 0xffff) + (new >> 16) + (new & 0xffff);
}

/* RFC 1624. */
static __always_inline __u16 adjusted(__u16 checksum, __u32 changes)
{
	__u32 sum = (__u16)~checksum + changes;
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

SEC("tc")
int forward(struct __sk_buff *skb)
{
	struct ethhdr *ethernet = (void *)(long)skb->data;
	struct iphdr *ip = (void *)(ethernet + 1);
	struct udphdr *udp = (void *)(ip + 1);
	if ((void *)(udp + 1) > (void *)(long)skb->data_end || ethernet->h_proto != bpf_htons(ETH_P_IP) ||
	    ip->ihl != 5 || ip->protocol != IPPROTO_UDP)
		return TC_ACT_OK;
	struct endpoint group = { ip->daddr, udp->dest, 0 };
	struct route *route = bpf_map_lookup_elem(&routes, &group);
	if (!route)
		return TC_ACT_OK;

	__u32 addresses = change(ip->saddr, route->from.address) + change(ip->daddr, route->to.address);
	__u32 ports = change(udp->source, route->from.port) + change(udp->dest, route->to.port);
	ip->check = adjusted(ip->check, addresses);
	if (udp->check)
		udp->check = adjusted(udp->check, addresses + ports) ?: 0xffff;
	ip->saddr = route->from.address;
	ip->daddr = route->to.address;
	udp->source = route->from.port;
	udp->dest = route->to.port;
	/* bpf_redirect_neigh drops a frame whose destination is still a multicast MAC address. */
	ethernet->h_dest[0] = 0;
	return bpf_redirect_neigh(route->interface, 0, 0, 0);
}

SEC("tc")
int drop(void)
{
	return TC_ACT_SHOT;
}
