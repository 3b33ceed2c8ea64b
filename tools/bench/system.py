"""Network namespaces and child processes, none of which outlives the benchmark, even after SIGKILL."""

import ctypes
import os
import select
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

CLONE_NEWNET = 0x40000000
PR_SET_PDEATHSIG = 1
OWN_NAMESPACE = "/proc/thread-self/ns/net"
LIBC = ctypes.CDLL(None, use_errno=True)

Command = Sequence[str | int | Path]


class Failure(Exception):
    """Something that spoils a measurement, in words for the report."""


def wait_until(condition: Callable[[], bool], seconds: float, step: float = 0.002) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(step)
    return True


def die_with_parent() -> None:
    LIBC.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def _check(result: int) -> None:
    if result != 0:
        raise Failure(f"network namespaces need root: {os.strerror(ctypes.get_errno())}")


class Namespace:
    """A network namespace without a name: it lasts as long as this process does."""

    def __init__(self) -> None:
        self._home = os.open(OWN_NAMESPACE, os.O_RDONLY)
        _check(LIBC.unshare(CLONE_NEWNET))
        self._fd = os.open(OWN_NAMESPACE, os.O_RDONLY)
        _check(LIBC.setns(self._home, CLONE_NEWNET))
        self.path = f"/proc/{os.getpid()}/fd/{self._fd}"

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets opened and processes started in this block stay in the namespace."""
        _check(LIBC.setns(self._fd, CLONE_NEWNET))
        try:
            yield
        finally:
            _check(LIBC.setns(self._home, CLONE_NEWNET))

    def run(self, command: str, check: bool = True) -> None:
        with self.entered():
            done = subprocess.run(command.split(), capture_output=True, text=True)
        if check and done.returncode:
            raise Failure(f"{command}: {done.stderr.strip()}")

    def sysctl(self, name: str, value: int) -> None:
        with self.entered():
            Path("/proc/sys/net", name).write_text(str(value))


class Process:
    """A child pinned to one core, stopped when its block ends."""

    def __init__(self, command: Command, namespace: Namespace, core: int) -> None:
        def prepare() -> None:
            os.sched_setaffinity(0, {core})
            die_with_parent()

        self._name = Path(str(command[0])).name
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed in __exit__)
        with namespace.entered():
            self._child = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                preexec_fn=prepare,
                start_new_session=True,
                text=True,
            )
        self.pid = self._child.pid

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self._child.terminate()
        try:
            self._child.communicate(timeout=10)
        except subprocess.TimeoutExpired:
            self._child.kill()
            self._child.wait()
        self._log.close()

    def check_alive(self) -> None:
        if self._child.poll() is not None:
            raise self._ended()

    def _ended(self) -> Failure:
        self._log.seek(0)
        last_words = " ".join(self._log.read().decode(errors="replace").split())[-300:]
        return Failure(f"{self._name} ended with status {self._child.wait()}: {last_words}")

    def read_line(self, seconds: float = 60) -> str:
        assert self._child.stdout
        if not select.select([self._child.stdout], [], [], seconds)[0]:
            raise Failure(f"{self._name} did not answer in {seconds:.0f} s")
        line: str = self._child.stdout.readline()
        if not line:
            self._child.wait()
            raise self._ended()
        return line

    def ask(self, request: str, seconds: float = 60) -> str:
        assert self._child.stdin
        self.check_alive()
        self._child.stdin.write(request)
        self._child.stdin.flush()
        return self.read_line(seconds)

    def output(self, seconds: float = 120) -> str:
        try:
            text, _ = self._child.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            raise Failure(f"{self._name} did not end in {seconds:.0f} s") from None
        if self._child.returncode:
            raise self._ended()
        return text

    def _of_each_thread(self, name: str) -> Iterator[str]:
        self.check_alive()
        for thread in Path(f"/proc/{self.pid}/task").iterdir():
            try:
                yield (thread / name).read_text()
            except (FileNotFoundError, ProcessLookupError):
                continue

    def cpu_ns(self) -> int:
        return sum(int(text.split()[0]) for text in self._of_each_thread("schedstat"))

    def lifetime_cpu_ns(self) -> int:
        """With the threads that have ended."""
        self.check_alive()
        clock = ctypes.c_int()
        if error := LIBC.clock_getcpuclockid(self.pid, ctypes.byref(clock)):
            raise Failure(f"{self._name} has no CPU clock: {os.strerror(error)}")
        return time.clock_gettime_ns(clock.value)

    def context_switches(self) -> Counter[str]:
        """Voluntary and involuntary, by thread: one that ends must not take its count out of a difference."""
        switches: Counter[str] = Counter()
        for text in self._of_each_thread("status"):
            status = dict(line.split(":", 1) for line in text.splitlines())
            switches[status["Pid"]] = int(status["voluntary_ctxt_switches"]) + int(status["nonvoluntary_ctxt_switches"])
        return switches

    def resident_bytes(self) -> int:
        self.check_alive()
        return int(Path(f"/proc/{self.pid}/smaps_rollup").read_text().split("Rss:")[1].split()[0]) * 1024
