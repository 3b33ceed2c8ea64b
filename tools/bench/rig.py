"""Three namespaces in a row (sender, gateway, sink), and the C programs that run in them."""

import os
import resource
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from system import Command, Failure, Namespace, Process, wait_until

SOURCES = Path(__file__).resolve().parent / "c"
ROOT = SOURCES.parents[2]
BUILD = ROOT / "target" / "bench"

AIR, IN, OUT, WIRE = "air0", "in0", "out0", "wire0"
# A second link from the sender, on which a tc program drops every packet.
DEAD_AIR, DEAD_END = "air1", "in1"
SENDER, GATEWAY_IN = "192.0.2.1", "192.0.2.2"
GATEWAY_OUT, SINK = "198.51.100.1", "198.51.100.2"
LOOPBACK = "127.0.0.1"
SENDER_MAC, GATEWAY_MAC, NOBODYS_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02", "02:00:00:00:00:99"


def program(name: str) -> Path:
    """Compiles c/NAME.c unless that is done already."""
    target = BUILD / name
    if target.exists() and all(target.stat().st_mtime > source.stat().st_mtime for source in SOURCES.iterdir()):
        return target
    BUILD.mkdir(parents=True, exist_ok=True)
    command = ["-O2", "-g", "-Wall", "-Wextra", str(SOURCES / f"{name}.c"), "-o", str(target)]
    if name.endswith(".bpf"):
        machine = subprocess.run(["cc", "-print-multiarch"], capture_output=True, text=True).stdout.strip()
        command = ["clang", "-target", "bpf", f"-I/usr/include/{machine}", "-c", *command]
    else:
        command = ["cc", *command, *(["-lbpf"] if name == "tc_load" else [])]
    if subprocess.run(command).returncode:
        raise Failure(f"{name}.c does not compile")
    return target


class Rig:
    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        cores = sorted(os.sched_getaffinity(0))
        self.measured_core, self.other_core = cores[-1], cores[0]
        os.sched_setaffinity(0, {self.other_core})
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

        self.sender, self.gateway, self.sink = Namespace(), Namespace(), Namespace()
        if Path("/proc/sys/net/ipv6").exists():
            # Neighbour discovery would be counted as delivered packets.
            for namespace in self.sender, self.gateway, self.sink:
                namespace.sysctl("ipv6/conf/default/disable_ipv6", 1)
        # Repeated membership reports would fall into the measurement.
        self.gateway.sysctl("ipv4/igmp_qrv", 1)
        for command in (
            f"ip link add {IN} address {GATEWAY_MAC} type veth peer name {AIR} netns {self.sender.path}",
            f"ip link add {DEAD_END} address {GATEWAY_MAC} type veth peer name {DEAD_AIR} netns {self.sender.path}",
            f"ip link add {OUT} type veth peer name {WIRE} netns {self.sink.path}",
            f"ip address add {GATEWAY_IN}/24 dev {IN}",
            f"ip address add {GATEWAY_OUT}/24 dev {OUT}",
            f"ethtool -K {OUT} tx-udp-segmentation off",
            *(f"ip link set {link} up" for link in ("lo", IN, DEAD_END, OUT)),
        ):
            self.gateway.run(command)
        for link in AIR, DEAD_AIR:
            self.sender.run(f"ip link set {link} address {SENDER_MAC} up")
        self.sink.run(f"ip link set {WIRE} up")
        # Nobody has this address, so a packet is counted at the sink's interface and costs nothing after that.
        self.gateway.run(f"ip neighbour add {SINK} lladdr {NOBODYS_MAC} dev {OUT} nud permanent")
        self._dropper = self.start([program("tc_load"), program("tc.bpf"), "drop", DEAD_END, OUT, SINK, "/dev/null"])
        self._dropper.read_line()

    def start(self, command: Command) -> Process:
        """Starts a program in the gateway's namespace, on the measured core."""
        return Process(command, self.gateway, self.measured_core)

    @contextmanager
    def profiling(self, output: Path) -> Iterator[None]:
        """Records everything that runs on the measured core."""
        output.unlink(missing_ok=True)
        command = ["perf", "record", "-q", "-g", "-C", str(self.measured_core), "-o", str(output)]
        with Process(command, self.gateway, self.other_core) as perf:
            wait_until(lambda: output.exists() and output.stat().st_size > 0, 10)
            perf.check_alive()
            yield

    def write(self, name: str, text: str) -> Path:
        path = self.scratch / name
        path.write_text(text)
        return path

    def gateway_socket(self) -> socket.socket:
        with self.gateway.entered():
            return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def remove_tc_filters(self) -> None:
        """Before Linux 6.6 a tc program outlives the process that attached it."""
        self.gateway.run(f"tc qdisc del dev {IN} clsact", check=False)
