/* talker INTERFACE DEAD_INTERFACE FRAMES ROUND_NS: sends the frames evenly, round after round, without a pause.
 *
 * Halfway to the next frame each is sent again to DEAD_INTERFACE. Both sends follow a sleep and are timed alone, so
 * their difference holds neither the cost of sleeping nor the drift of the machine's speed.
 *
 * One-letter commands on standard input, each answered with "ROUNDS_BEGUN CPU_NS DEAD_CPU_NS": "q" only asks, and "s"
 * first finishes the round and stops. */
#include "frames.h"
#include <poll.h>

static int64_t timed_send(int fd, const uint8_t *frame, size_t length, int64_t when)
{
	sleep_until(when);
	int64_t cpu = now(CLOCK_THREAD_CPUTIME_ID);
	require(send(fd, frame, length, 0) > 0, "send");
	return now(CLOCK_THREAD_CPUTIME_ID) - cpu;
}

static char next_command(void)
{
	char command = 0;
	if (poll(&(struct pollfd){ .fd = STDIN_FILENO, .events = POLLIN }, 1, 0) > 0 && read(STDIN_FILENO, &command, 1) != 1)
		exit(0);
	return command;
}

static void answer(long long cpu, long long dead_cpu)
{
	printf("%llu %lld %lld\n", (unsigned long long)((position + frame_count - 1) / frame_count), cpu, dead_cpu);
	fflush(stdout);
}

int main(int argc, char **argv)
{
	require(argc == 5, "usage: talker INTERFACE DEAD_INTERFACE FRAMES ROUND_NS");
	load(argv[3]);
	int live = open_link(argv[1]), dead = open_link(argv[2]), stopping = 0;
	take_priority();
	say_ready();

	int64_t gap = atoll(argv[4]) / frame_count, cpu = 0, dead_cpu = 0;
	for (int64_t when = now(CLOCK_MONOTONIC); !stopping || position % frame_count; when += gap) {
		uint8_t frame[MAX_FRAME];
		size_t length = next_frame(frame, 0);
		cpu += timed_send(live, frame, length, when);
		dead_cpu += timed_send(dead, frame, length, when + gap / 2);
		char command = next_command();
		stopping |= command == 's';
		if (command == 'q')
			answer(cpu, dead_cpu);
	}
	answer(cpu, dead_cpu);
}
