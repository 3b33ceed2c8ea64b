/* The table that tc_load.c fills and tc.bpf.c reads. Addresses and ports are in network order. */
#include <linux/types.h>

struct endpoint {
	__be32 address;
	__be16 port;
	__u16 zero;
};

struct route {
	struct endpoint from, to;
	__u32 interface;
};
