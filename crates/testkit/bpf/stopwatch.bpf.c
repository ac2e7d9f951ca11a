// SPDX-License-Identifier: MIT OR GPL-2.0-only
// For benchmarks. The kernel's test run repeats one frame, which would always be in the cache and
// take the same branches, so `vary` gives each repeat other headers before the program under test.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define SAMPLES (1 << 16)

struct headers {
    __u64 words[12];
};

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, SAMPLES);
    __type(key, __u32);
    __type(value, struct headers);
} samples SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_PROG_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, __u32);
} subject SEC(".maps");

__u32 repeats;

SEC("xdp.frags")
int vary(struct xdp_md *context) {
    __u32 turn = repeats++ % SAMPLES;
    const struct headers *sample = bpf_map_lookup_elem(&samples, &turn);
    struct headers *frame = (void *)(long)context->data;
    if (sample && (long)(frame + 1) <= (long)context->data_end) {
        *frame = *sample;
        bpf_tail_call(context, &subject, 0);
    }
    return XDP_ABORTED;
}

// The floor: no filter can cost less.
SEC("xdp.frags")
int drop_unseen(struct xdp_md *context __attribute__((unused))) {
    return XDP_DROP;
}

char program_license[] SEC("license") = "Dual MIT/GPL";
