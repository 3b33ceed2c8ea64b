/* What the benchmark's programs share. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define NANOS 1000000000LL

static inline void require(int ok, const char *what)
{
	if (!ok) {
		perror(what);
		exit(1);
	}
}

static inline int64_t now(clockid_t clock)
{
	struct timespec time;
	clock_gettime(clock, &time);
	return time.tv_sec * NANOS + time.tv_nsec;
}

/* Reads "ADDRESS PORT"; false at the end of the file. */
static inline int read_endpoint(FILE *file, struct sockaddr_in *endpoint)
{
	char address[16];
	unsigned short port;
	if (fscanf(file, "%15s %hu", address, &port) != 2)
		return 0;
	*endpoint = (struct sockaddr_in){ .sin_family = AF_INET, .sin_port = htons(port) };
	return inet_pton(AF_INET, address, &endpoint->sin_addr) == 1;
}

static inline void set_option(int fd, int level, int name, int value)
{
	require(setsockopt(fd, level, name, &value, sizeof value) == 0, "setsockopt");
}

static inline void say_ready(void)
{
	puts("ready");
	fflush(stdout);
}
