"""The forwarders that mbsrelay is compared with, each with the settings that suit it best."""

import re
import socket
from contextlib import ExitStack
from pathlib import Path

from forwarder import Forwarder, Running
from packets import SOURCE_PORT, Endpoint
from rig import GATEWAY_IN, GATEWAY_OUT, IN, LOOPBACK, OUT, SENDER, Rig, program
from system import Failure, wait_until
from workloads import Workload

RECEIVE_BUFFER = 4 << 20
MEMBERSHIPS_PER_SOCKET = 20
NGINX_STREAM = "/usr/lib/nginx/modules/ngx_stream_module.so"


def _routes(rig: Rig, workload: Workload) -> Path:
    routes = ((leg.media, *each.sinks) for each in workload.conversations for leg in each.legs)
    return rig.write("routes", "\n".join(" ".join(f"{to.address} {to.port}" for to in route) for route in routes))


def _one_leg_and_remote_sink(workload: Workload) -> bool:
    return workload.fan_out == 1 and not (workload.same_host or workload.merged)


def _only_forwarded(workload: Workload) -> bool:
    return not (workload.merged or workload.recorded)


class PlainLoop(Forwarder):
    name, title = "plain", "Plain loop"
    version_command = ("cc", "--version")

    def version(self) -> str:
        return f"built by cc {super().version()}"

    def serves(self, workload: Workload) -> bool:
        return not workload.on_device or _only_forwarded(workload)

    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running:
        process = stack.enter_context(rig.start([program("plain"), IN, _routes(rig, workload), workload.fan_out]))
        process.read_line()
        return Running(process)


class BareTc(Forwarder):
    name, title = "tc", "Bare tc program"
    needs = (("clang", "clang"), ("/usr/include/bpf/libbpf.h", "libbpf-dev"))
    version_command = ("clang", "--version")
    entry = "forward"
    cpu_patience = 3

    def version(self) -> str:
        return f"built by clang {super().version()}"

    def serves(self, workload: Workload) -> bool:
        return _one_leg_and_remote_sink(workload)

    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running:
        stack.callback(rig.remove_tc_filters)
        routes = _routes(rig, workload) if self.entry == "forward" else "/dev/null"
        process = stack.enter_context(
            rig.start([program("tc_load"), program("tc.bpf"), self.entry, IN, OUT, GATEWAY_OUT, routes])
        )
        process.read_line()
        return Running(process)


class Baseline(BareTc):
    """Drops every packet on arrival: the delay of one link with no forwarder."""

    name, title = "baseline", "Baseline"
    measures = ("delay",)
    entry = "drop"

    def serves(self, workload: Workload) -> bool:
        return True


class GStreamer(Forwarder):
    name, title = "gstreamer", "GStreamer"
    needs = (("gst-launch-1.0", "gstreamer1.0-tools gstreamer1.0-plugins-good"),)
    version_command = ("gst-launch-1.0", "--version")

    def serves(self, workload: Workload) -> bool:
        if workload.on_device:
            return _only_forwarded(workload)
        # Every stream takes a thread.
        return len(workload.conversations) <= 100 and not workload.same_host

    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running:
        command = "gst-launch-1.0 -q"
        for each in workload.conversations:
            if len(each.sinks) == 1:
                sink = f"udpsink host={each.sinks[0].address} port={each.sinks[0].port}"
            else:
                sink = f"multiudpsink clients={','.join(map(str, each.sinks))}"
            command += (
                f" udpsrc address={each.media.address} port={each.media.port} multicast-iface={IN}"
                f" buffer-size={RECEIVE_BUFFER} retrieve-sender-address=false do-timestamp=false"
                f" ! {sink} sync=false async=false qos=false enable-last-sample=false"
            )
        return Running(stack.enter_context(rig.start(command.split())))


class Socat(Forwarder):
    name, title = "socat", "socat"
    needs = (("socat", "socat"),)
    version_command = ("socat", "-V")

    def serves(self, workload: Workload) -> bool:
        return len(workload.conversations) == 1 and _one_leg_and_remote_sink(workload)

    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running:
        (only,) = workload.conversations
        source = f"UDP4-RECV:{only.media.port},ip-add-membership={only.media.address}:{IN},rcvbuf={RECEIVE_BUFFER}"
        return Running(stack.enter_context(rig.start(["socat", "-u", source, f"UDP4-CONNECT:{only.sinks[0]}"])))


class Nginx(Forwarder):
    name, title = "nginx", "nginx stream"
    needs = (("nginx", "nginx-light"), (NGINX_STREAM, "libnginx-mod-stream"))
    version_command = ("nginx", "-v")

    def serves(self, workload: Workload) -> bool:
        return len(workload.conversations) <= 1000 and _one_leg_and_remote_sink(workload)

    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running:
        # nginx cannot join a group, but receives one that another socket has joined.
        for index, group in enumerate({each.media.address for each in workload.conversations}):
            if index % MEMBERSHIPS_PER_SOCKET == 0:
                holder = stack.enter_context(rig.gateway_socket())
            request = socket.inet_aton(group) + socket.inet_aton(GATEWAY_IN)
            holder.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        servers = "\n".join(
            f"server {{ listen {each.media} udp rcvbuf={RECEIVE_BUFFER}; proxy_pass {each.sinks[0]}; }}"
            for each in workload.conversations
        )
        # A session lasts for the whole run. Emptying a socket at each wake-up pays only for a lone stream.
        config = f"""
            load_module {NGINX_STREAM};
            daemon off; master_process off; pid "{rig.scratch}/nginx.pid"; error_log stderr;
            events {{ worker_connections 4096; multi_accept {"on" if len(workload.conversations) == 1 else "off"}; }}
            stream {{ proxy_timeout 1h; proxy_buffer_size 2k; {servers} }}
        """
        return Running(stack.enter_context(rig.start(["nginx", "-e", "stderr", "-c", rig.write("nginx.conf", config)])))


def _bencode(value: str | list[str] | dict[str, str | list[str]]) -> str:
    if isinstance(value, str):
        return f"{len(value)}:{value}"
    if isinstance(value, list):
        return f"l{''.join(map(_bencode, value))}e"
    return f"d{''.join(_bencode(key) + _bencode(item) for key, item in value.items())}e"


def _sdp(party: Endpoint) -> str:
    return (
        f"v=0\r\no=- 1 1 IN IP4 {party.address}\r\ns=-\r\nc=IN IP4 {party.address}\r\nt=0 0\r\n"
        f"m=audio {party.port} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n"
    )


class Rtpengine(Forwarder):
    name, title = "rtpengine", "rtpengine (unicast in)"
    needs = (("rtpengine", "rtpengine-daemon"),)
    version_command = ("rtpengine", "--version")
    note = "rtpengine gets a lone stream in bursts of 32: it stops reading a socket after 50 packets."
    control = Endpoint(LOOPBACK, 2223)

    def serves(self, workload: Workload) -> bool:
        # It chooses its own ports, four to a call, and needs the SDP that a capture lacks.
        fits = workload.count <= 1000 and not (workload.one_port or workload.capture)
        return fits and _one_leg_and_remote_sink(workload)

    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running:
        command = (
            f"rtpengine --config-file=none --foreground --log-stderr --log-level=3 --table=-1 --num-threads=1"
            f" --interface=in/{GATEWAY_IN} --interface=out/{GATEWAY_OUT} --listen-ng={self.control}"
            f" --port-min=10000 --port-max=29999 --timeout=3600 --endpoint-learning=off"
        )
        running = Running(stack.enter_context(rig.start(command.split())))
        if workload.count == 1:
            running.burst = 32
        with rig.gateway_socket() as ng:
            ng.connect(self.control)
            ng.settimeout(10)

            def ask(cookie: str, request: dict[str, str | list[str]]) -> str:
                running.process.check_alive()
                try:
                    ng.send(f"{cookie} {_bencode(request)}".encode())
                    return ng.recv(65536).decode()
                except (ConnectionRefusedError, TimeoutError):
                    return ""

            wait_until(lambda: "pong" in ask("ping", {"command": "ping"}), 10, 0.01)
            for index, each in enumerate(workload.conversations):
                call: dict[str, str | list[str]] = {"call-id": str(index), "from-tag": "a", "ICE": "remove"}
                talker = _sdp(Endpoint(SENDER, SOURCE_PORT))
                ask(f"o{index}", call | {"command": "offer", "direction": ["in", "out"], "sdp": talker})
                answer = ask(f"a{index}", call | {"command": "answer", "to-tag": "b", "sdp": _sdp(each.sinks[0])})
                if not (port := re.search(r"m=audio (\d+)", answer)):
                    raise Failure(f"rtpengine refused a call: {answer or 'no answer'}")
                running.unicast[each.media] = Endpoint(GATEWAY_IN, int(port[1]))
        return running
