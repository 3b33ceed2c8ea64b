/* listener PORT...: an application that reads UDP on 127.0.0.1.
 *
 * One-letter commands on standard input, each answered with one line: "c" gives the packets read so far, "r" starts
 * recording, and "s" stops it and gives "PORT,TIME_NS,HEX" for each packet. */
#include "common.h"
#include <sys/epoll.h>

enum { MAX_EVENTS = 64, MAX_RECORDS = 1 << 16, RECEIVE_BUFFER = 4 << 20 };

static struct record {
	int64_t time;
	int port, length;
	uint8_t bytes[1500];
} records[MAX_RECORDS + 1];
static int recording, recorded;
static long long packets;

static void obey(void)
{
	char command;
	if (read(STDIN_FILENO, &command, 1) != 1)
		exit(0);
	if (command == 'c')
		printf("%lld", packets);
	if (command == 'r')
		recording = 1;
	if (command == 's') {
		for (struct record *record = records; record < records + recorded; record++) {
			printf(" %d,%lld,", record->port, (long long)record->time);
			for (int i = 0; i < record->length; i++)
				printf("%02x", record->bytes[i]);
		}
		recording = recorded = 0;
	}
	putchar('\n');
	fflush(stdout);
}

static void receive(int fd, int port)
{
	struct record *record = &records[recorded];
	record->length = recv(fd, record->bytes, sizeof record->bytes, MSG_DONTWAIT);
	if (record->length < 0)
		return;
	packets++;
	if (recording && recorded < MAX_RECORDS) {
		record->time = now(CLOCK_REALTIME);
		record->port = port;
		recorded++;
	}
}

static void watch(int poller, int fd, uint32_t port)
{
	struct epoll_event event = { .events = EPOLLIN, .data.u32 = port << 16 | fd };
	require(epoll_ctl(poller, EPOLL_CTL_ADD, fd, &event) == 0, "epoll_ctl");
}

int main(int argc, char **argv)
{
	int poller = epoll_create1(0);
	watch(poller, STDIN_FILENO, 0);
	for (int i = 1; i < argc; i++) {
		int fd = socket(AF_INET, SOCK_DGRAM, 0), port = atoi(argv[i]);
		struct sockaddr_in address = { AF_INET, htons(port), { htonl(INADDR_LOOPBACK) }, { 0 } };
		require(fd >= 0 && bind(fd, (struct sockaddr *)&address, sizeof address) == 0, "bind");
		set_option(fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER);
		watch(poller, fd, port);
	}
	say_ready();

	for (;;) {
		struct epoll_event events[MAX_EVENTS];
		int ready = epoll_wait(poller, events, MAX_EVENTS, -1);
		for (int i = 0; i < ready; i++) {
			int fd = events[i].data.u32 & 0xffff;
			if (fd == STDIN_FILENO)
				obey();
			else
				receive(fd, events[i].data.u32 >> 16);
		}
	}
}
