/* Preloaded into the gateway, to stand in for hosts that a test cannot have. */
#define _GNU_SOURCE
#include <errno.h>
#include <netinet/udp.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* With WITHOUT_GSO, Linux before 4.18: it lacks the option and ignores the control message. */
int getsockopt(int fd, int level, int name, void *value, socklen_t *length)
{
	if (getenv("WITHOUT_GSO") && level == SOL_UDP && name == UDP_SEGMENT) {
		errno = ENOPROTOOPT;
		return -1;
	}
	return syscall(SYS_getsockopt, fd, level, name, value, length);
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags)
{
	for (unsigned i = 0; getenv("WITHOUT_GSO") && i < count; i++)
		messages[i].msg_hdr.msg_controllen = 0;
	return syscall(SYS_sendmmsg, fd, messages, count, flags);
}

/* The host has been suspended for a second for each byte in the file that SUSPENDED names. */
int clock_gettime(clockid_t clock, struct timespec *time)
{
	const char *path = getenv("SUSPENDED");
	struct stat file;
	int result = syscall(SYS_clock_gettime, clock, time);
	if (clock == CLOCK_BOOTTIME && path && stat(path, &file) == 0)
		time->tv_sec += file.st_size;
	return result;
}
