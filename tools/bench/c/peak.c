/* peak COMMAND...: runs it, then adds the line "WALL_NS PEAK_KIB" to its output.
 *
 * The kernel's peak includes what a process held before exec, so the parent has to be this small. */
#include "common.h"
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

int main(int argc, char **argv)
{
	require(argc > 1, "usage: peak COMMAND...");
	int64_t start = now(CLOCK_MONOTONIC);
	pid_t child = fork();
	if (child == 0) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		execvp(argv[1], argv + 1);
		require(0, argv[1]);
	}
	int status;
	struct rusage usage;
	require(child > 0 && wait4(child, &status, 0, &usage) == child, "wait4");
	printf("\n%lld %ld\n", (long long)(now(CLOCK_MONOTONIC) - start), usage.ru_maxrss);
	return status != 0;
}
