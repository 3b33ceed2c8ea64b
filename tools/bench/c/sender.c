/* sender INTERFACE FRAMES: writes ready-made RTP frames to a packet socket, round-robin.
 *
 * Each input line "COUNT RATE BURST STAMP" is one run, answered with "WALL_NS CPU_NS". RATE 0 is flat out. With
 * STAMP, a packet's last eight bytes are the time it was sent. Sequence numbers carry on from run to run. */
#include "frames.h"

enum { MAX_BURST = 64 };

static void send_burst(int fd, int count, int stamp)
{
	static uint8_t buffers[MAX_BURST][MAX_FRAME];
	static struct iovec parts[MAX_BURST];
	static struct mmsghdr messages[MAX_BURST];
	for (int i = 0; i < count; i++) {
		parts[i] = (struct iovec){ buffers[i], next_frame(buffers[i], stamp) };
		messages[i].msg_hdr = (struct msghdr){ .msg_iov = &parts[i], .msg_iovlen = 1 };
	}
	for (int done = 0; done < count;) {
		int sent = sendmmsg(fd, messages + done, count - done, 0);
		require(sent > 0, "sendmmsg");
		done += sent;
	}
}

int main(int argc, char **argv)
{
	require(argc == 3, "usage: sender INTERFACE FRAMES");
	load(argv[2]);
	int fd = open_link(argv[1]);
	take_priority();
	say_ready();

	long long count, rate;
	int burst, stamp;
	while (scanf("%lld %lld %d %d", &count, &rate, &burst, &stamp) == 4 && burst > 0 && burst <= MAX_BURST) {
		int64_t start = now(CLOCK_MONOTONIC), cpu = now(CLOCK_THREAD_CPUTIME_ID);
		for (long long sent = 0; sent < count; sent += burst) {
			if (rate)
				sleep_until(start + sent * NANOS / rate);
			send_burst(fd, count - sent < burst ? count - sent : burst, stamp);
		}
		cpu = now(CLOCK_THREAD_CPUTIME_ID) - cpu;
		printf("%lld %lld\n", (long long)(now(CLOCK_MONOTONIC) - start), (long long)cpu);
		fflush(stdout);
	}
}
