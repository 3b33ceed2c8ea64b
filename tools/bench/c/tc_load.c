/* tc_load OBJECT PROGRAM IN OUT SOURCE ROUTES: fills the table and holds PROGRAM at the ingress of IN. */
#include "common.h"
#include "route.h"
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <net/if.h>

/* BPF_TCX_INGRESS, which headers before Linux 6.6 lack. */
enum { TCX_INGRESS = 46, SOURCE_PORT = 40000 };

static void attach(int program, int interface)
{
	if (bpf_link_create(program, interface, (enum bpf_attach_type)TCX_INGRESS, NULL) >= 0)
		return;
	LIBBPF_OPTS(bpf_tc_hook, hook, .ifindex = interface, .attach_point = BPF_TC_INGRESS);
	LIBBPF_OPTS(bpf_tc_opts, options, .prog_fd = program);
	require(bpf_tc_hook_create(&hook) == 0 && bpf_tc_attach(&hook, &options) == 0, "attach");
}

int main(int argc, char **argv)
{
	require(argc == 7, "usage: tc_load OBJECT PROGRAM IN OUT SOURCE ROUTES");
	struct bpf_object *object = bpf_object__open_file(argv[1], NULL);
	require(object && bpf_object__load(object) == 0, argv[1]);
	struct bpf_program *program = bpf_object__find_program_by_name(object, argv[2]);
	int table = bpf_object__find_map_fd_by_name(object, "routes");
	FILE *routes = fopen(argv[6], "r");
	require(program && table >= 0 && routes, "start");

	struct route route = { .from = { inet_addr(argv[5]), htons(SOURCE_PORT), 0 }, .interface = if_nametoindex(argv[4]) };
	for (struct sockaddr_in group, sink; read_endpoint(routes, &group) && read_endpoint(routes, &sink);) {
		struct endpoint key = { group.sin_addr.s_addr, group.sin_port, 0 };
		route.to = (struct endpoint){ sink.sin_addr.s_addr, sink.sin_port, 0 };
		require(bpf_map_update_elem(table, &key, &route, BPF_ANY) == 0, "update");
	}
	attach(bpf_program__fd(program), if_nametoindex(argv[3]));
	say_ready();
	pause();
}
