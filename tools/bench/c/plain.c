/* plain INTERFACE ROUTES SINKS_PER_GROUP: the plain loop. A socket per group, epoll, recv, sendto. */
#include "common.h"
#include <net/if.h>
#include <sys/epoll.h>

enum { MAX_EVENTS = 256, RECEIVE_BUFFER = 4 << 20 };

struct group {
	int fd;
	struct sockaddr_in sinks[];
};

static int join(const struct sockaddr_in *group, int interface)
{
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
	require(fd >= 0, "socket");
	set_option(fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER);
	require(bind(fd, (const struct sockaddr *)group, sizeof *group) == 0, "bind");
	struct ip_mreqn request = { .imr_multiaddr = group->sin_addr, .imr_ifindex = interface };
	require(setsockopt(fd, IPPROTO_IP, IP_ADD_MEMBERSHIP, &request, sizeof request) == 0, "join");
	return fd;
}

int main(int argc, char **argv)
{
	require(argc == 4, "usage: plain INTERFACE ROUTES SINKS_PER_GROUP");
	int interface = if_nametoindex(argv[1]), sinks = atoi(argv[3]);
	int poller = epoll_create1(0), out = socket(AF_INET, SOCK_DGRAM, 0);
	FILE *routes = fopen(argv[2], "r");
	require(interface && poller >= 0 && out >= 0 && routes, "start");
	for (struct sockaddr_in address; read_endpoint(routes, &address);) {
		struct group *group = malloc(sizeof *group + sinks * sizeof address);
		require(group != NULL, "malloc");
		group->fd = join(&address, interface);
		for (int i = 0; i < sinks; i++)
			require(read_endpoint(routes, &group->sinks[i]), argv[2]);
		struct epoll_event event = { .events = EPOLLIN, .data.ptr = group };
		require(epoll_ctl(poller, EPOLL_CTL_ADD, group->fd, &event) == 0, "epoll_ctl");
	}
	say_ready();

	for (;;) {
		struct epoll_event events[MAX_EVENTS];
		char packet[2048];
		int ready = epoll_wait(poller, events, MAX_EVENTS, -1);
		for (int i = 0; i < ready; i++) {
			struct group *group = events[i].data.ptr;
			/* Draining pays for a lone busy stream; among many, the second recv would find nothing. */
			do {
				ssize_t length = recv(group->fd, packet, sizeof packet, 0);
				if (length < 0)
					break;
				for (struct sockaddr_in *to = group->sinks; to < group->sinks + sinks; to++)
					sendto(out, packet, length, 0, (struct sockaddr *)to, sizeof *to);
			} while (ready == 1);
		}
	}
}
