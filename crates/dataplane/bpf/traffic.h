// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Samples one packet in N for the detector, whether or not a rule matches it.
//
// Each CPU counts towards its next sample in fractions of a sample, not in packets: a packet adds
// 1/N. So a new N applies from the next packet on, and every packet's chance is one in its own N.
#pragma once

#include "parse_slow.h"

// Neither map exists unless `settings.samples_traffic` is set. The daemon substitutes its own.
struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
    __uint(max_entries, 4096);
} traffic SEC(".maps");

volatile struct sampling_state sampling SEC(".bss.sampling");

// The shortest gap between two samples. Gaps are spread evenly around one whole sample.
#define MIN_GAP (WHOLE_SAMPLE / 2)

// A packet that could span two gaps is always sampled, and then stands only for itself.
static __always_inline bool is_always_sampled(const struct lookup_key *key __attribute__((unused)),
                                              __u64 step) {
    return step * PACKETS(key) > MIN_GAP;
}

// Doubles N for each part of the ring that is unread. That bounds the cost of a flood until the
// daemon reacts, and also if the daemon is stuck or dead.
static __always_inline void back_off(void) {
    __u64 part = bpf_ringbuf_query(&traffic, BPF_RB_AVAIL_DATA) / settings.traffic_part_bytes;
    __u64 shift = part % TRAFFIC_RING_PARTS;
    __u64 step = (sampling.wanted_step + (1ULL << shift) - 1) >> shift;
    // Every packet on every CPU reads the step, so a needless write would cost each a cache miss.
    if (step != sampling.step)
        sampling.step = step;
}

static __always_inline __u64 load_octets(context_t *context, const struct lookup_key *key,
                                         __u8 *octets) {
    __u32 start = find_ip(context, key);
    // The verifier must see the bounds on the very register that is passed.
    __u64 size = (__u64)((__u32)frame_length(context) - start) - 1;
    barrier_var(size);
    if (size >= SAMPLE_OCTETS)
        size = SAMPLE_OCTETS - 1;
    barrier_var(size);
    size += 1;
    return load_bytes(context, start, octets, size) ? 0 : size;
}

__noinline int send_traffic_sample(context_t *context, const struct lookup_key *key, __u32 step,
                                   __u32 verdict) {
    // Linux 6.1 verifies a global function even if nothing calls it, and the maps may not exist.
    if (!settings.samples_traffic)
        return 0;
    struct cpu_state *cpu = this_cpu();
    if (!cpu || !key || !step)
        return 0;
    __u32 one_in = WHOLE_SAMPLE / step, weight = PACKETS(key);
    if (!is_always_sampled(key, step)) {
        // The gap is random, so that no flood can time its packets to fall between samples.
        cpu->sample_progress -= MIN_GAP + bpf_get_prandom_u32() % WHOLE_SAMPLE;
        weight = one_in;
    }
    // The detector's rules do not apply in a VRF, whose addresses may be another network's. Looking
    // the interface up again here costs the packets that are not sampled nothing.
    __u32 member;
    if (interface_of(context, &member).scope != SCOPE_GLOBAL)
        return 0;
    back_off();
    struct traffic_record *sample = bpf_ringbuf_reserve(&traffic, sizeof(*sample), 0);
    if (!sample) {
        __sync_fetch_and_add(&sampling.lost_samples, 1);
        __sync_fetch_and_add(&sampling.lost_packets, weight);
        return 0;
    }
    sample->monotonic_ns = bpf_ktime_get_ns();
    sample->destination[0] = key->destination.high;
    sample->destination[1] = key->destination.low;
    sample->source[0] = key->source.high;
    sample->source[1] = key->source.low;
    sample->one_in = one_in;
    sample->weight = weight;
    sample->interface = interface_index(context);
    sample->length = key->fields[KEY_FIELD_LENGTH];
    sample->flow_label = key->fields[KEY_FIELD_FLOW_LABEL];
    sample->flags = key->flags;
    sample->protocol = key->fields[KEY_FIELD_PROTOCOL];
    sample->source_port = key->fields[KEY_FIELD_SOURCE_PORT];
    sample->destination_port = key->fields[KEY_FIELD_DESTINATION_PORT];
    sample->tcp_flags = key->fields[KEY_FIELD_TCP_FLAGS];
    sample->dscp = key->fields[KEY_FIELD_DSCP];
    sample->verdict = verdict;
    sample->captured = load_octets(context, key, sample->octets);
    // The daemon polls, which costs a packet less than waking it.
    bpf_ringbuf_submit(sample, BPF_RB_NO_WAKEUP);
    return 0;
}

// Counts a packet towards this CPU's next sample, and takes the sample if it is due. Each further
// argument would tie up a register during the walk, and slow packets even with sampling off.
static __always_inline void sample_traffic(context_t *context, struct cpu_state *cpu,
                                           const struct lookup_key *key,
                                           enum filter_verdict verdict) {
    if (!settings.samples_traffic)
        return;
    __u64 step = sampling.step;
    if (__builtin_expect(is_always_sampled(key, step) ||
                             (__s64)(cpu->sample_progress += step * PACKETS(key)) >= WHOLE_SAMPLE,
                         0))
        send_traffic_sample(context, key, step, verdict);
}
