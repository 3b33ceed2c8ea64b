/* What the two senders share: a file of ready-made frames, which is gone through round after round. */
#include "common.h"
#include <linux/if_packet.h>
#include <net/if.h>
#include <sched.h>

enum { MAX_FRAME = 1514, UDP_CHECKSUM = 40, RTP_SEQUENCE = 44, TICKS_PER_PACKET = 320 };

/* A record of the file, followed by its bytes and padding to a multiple of four. One in no stream is not RTP. */
struct frame {
	uint32_t length, rank_in_stream, frames_in_stream;
	uint8_t bytes[];
};

static struct frame **frames;
static size_t frame_count;
static uint64_t position;

static void load(const char *path)
{
	FILE *file = fopen(path, "rb");
	require(file && fseek(file, 0, SEEK_END) == 0, path);
	size_t size = ftell(file);
	rewind(file);
	uint8_t *data = malloc(size);
	frames = malloc(size / sizeof(struct frame) * sizeof *frames);
	require(data && frames && fread(data, size, 1, file) == 1, path);
	for (size_t at = 0; at < size; frame_count++) {
		frames[frame_count] = (struct frame *)(data + at);
		at += sizeof(struct frame) + (frames[frame_count]->length + 3) / 4 * 4;
	}
	fclose(file);
}

/* Overwrites part of the UDP payload and keeps its checksum right (RFC 1624). */
static void patch(uint8_t *frame, size_t at, const uint8_t *bytes, size_t length)
{
	uint32_t sum = (uint16_t) ~(frame[UDP_CHECKSUM] << 8 | frame[UDP_CHECKSUM + 1]);
	for (size_t i = 0; i < length; i++, at++) {
		int shift = at % 2 ? 0 : 8;
		sum += (uint16_t) ~(frame[at] << shift) + (bytes[i] << shift);
		frame[at] = bytes[i];
	}
	while (sum >> 16)
		sum = (sum & 0xffff) + (sum >> 16);
	uint16_t checksum = sum == 0xffff ? 0xffff : ~sum;
	frame[UDP_CHECKSUM] = checksum >> 8;
	frame[UDP_CHECKSUM + 1] = checksum;
}

static size_t next_frame(uint8_t *out, int stamp)
{
	const struct frame *frame = frames[position % frame_count];
	uint32_t number = position++ / frame_count * frame->frames_in_stream + frame->rank_in_stream;
	uint32_t ticks = number * TICKS_PER_PACKET;
	uint8_t counters[] = { number >> 8, number, ticks >> 24, ticks >> 16, ticks >> 8, ticks };
	memcpy(out, frame->bytes, frame->length);
	if (frame->frames_in_stream)
		patch(out, RTP_SEQUENCE, counters, sizeof counters);
	if (stamp) {
		int64_t time = now(CLOCK_REALTIME);
		patch(out, frame->length - sizeof time, (uint8_t *)&time, sizeof time);
	}
	return frame->length;
}

static void sleep_until(int64_t deadline)
{
	struct timespec time = { deadline / NANOS, deadline % NANOS };
	if (now(CLOCK_MONOTONIC) < deadline)
		clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

static int open_link(const char *interface)
{
	int fd = socket(AF_PACKET, SOCK_RAW, 0);
	struct sockaddr_ll link = { .sll_family = AF_PACKET, .sll_ifindex = if_nametoindex(interface) };
	require(fd >= 0 && bind(fd, (struct sockaddr *)&link, sizeof link) == 0, interface);
	return fd;
}

static void take_priority(void)
{
	require(sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){ .sched_priority = 1 }) == 0, "SCHED_FIFO");
}
