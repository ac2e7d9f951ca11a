// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Carries out the actions selected for a packet. Where tc runs behind XDP, XDP limits and samples,
// and tc repeats the lookup to mark and steer.
#pragma once

#include "policer.h"
#include "parse_slow.h"
#include "sample.h"
#include "observe.h"
#if IN_TC
#include "steer.h"
#endif

#define ECN 3
#define MAX_DSCP 63

// Updates a checksum by RFC 1624, equation 3. A checksum that was wrong stays wrong.
static __always_inline __be16 update_checksum(__be16 checksum, __be16 old, __be16 new) {
    __u32 sum = (__u16)~checksum + (__u16)~old + new;
    sum = (sum & 0xffff) + (sum >> 16);
    return ~(sum + (sum >> 16));
}

__noinline int set_dscp(context_t *context, __u32 start, __u32 dscp, int ipv6) {
    // The IP header up to and including IPv4's checksum.
    __be16 words[6];
    if (load_bytes(context, start, words, sizeof(words)))
        return 0;
    // The index is not trusted: a larger value would overwrite the version or the header length.
    dscp &= MAX_DSCP;
    __u16 first = bpf_ntohs(words[0]);
    __be16 marked = bpf_htons(ipv6 ? (first & (0xf00f | ECN << 4)) | dscp << 6
                                   : (first & (0xff00 | ECN)) | dscp << 2);
    if (!ipv6)
        words[5] = update_checksum(words[5], words[0], marked);
    words[0] = marked;
    store_bytes(context, start, words, sizeof(words));
    return 0;
}

// Sends the samples that are due, and tests the packet against observed (count-only) limits.
__noinline int report_to_daemon(context_t *context, struct lookup_key *key, __u32 verdict,
                                int observes) {
    struct cpu_state *cpu = this_cpu();
    if (!cpu || !key)
        return 0;
    const struct packet_scratch *scratch = &cpu->scratch;
    __u32 start = scratch->sampler_count ? find_ip(context, key) : 0;
    __u32 reported = OBSERVING(observes) ? verdict | VERDICT_OBSERVED : verdict;
    _Static_assert(MAX_SAMPLERS == MAX_OBSERVED_LIMITS, "one loop serves both");
    for (__u32 number = 0; number < MAX_SAMPLERS; number++) {
        if (number < scratch->sampler_count)
            send_sample(context, start, key->fields[KEY_FIELD_LENGTH], scratch->samplers[number],
                        reported);
        if (number < scratch->observed_count)
            observe_limit(context, key, number, verdict, observes);
    }
    return 0;
}

// Returns the packet's verdict. `result` is that of the rule that stopped the walk, or zero.
__noinline int apply_actions(context_t *context, struct lookup_key *key, __u32 result, int ipv6,
                             int observes) {
    enum filter_verdict verdict =
        result & RESULT_DROPS ? FILTER_VERDICT_DROPPED : FILTER_VERDICT_PASSED;
    struct cpu_state *cpu = this_cpu();
    if (!cpu || !key)
        return verdict;
    struct packet_scratch *scratch = &cpu->scratch;
    next_position(scratch, key);
    if (result & RESULT_HAS_ACTIONS)
        select_actions(scratch, key, result, 0, false);
    __u32 marking = scratch->selected[ACTION_KIND_MARK].record,
          steering = scratch->selected[ACTION_KIND_STEER].record;
    if (verdict == FILTER_VERDICT_PASSED && !IS_BEHIND_XDP(key) &&
        (scratch->selected[ACTION_KIND_BYTE_LIMIT].record |
         scratch->selected[ACTION_KIND_PACKET_LIMIT].record) &&
        !within_limits(key, observes))
        verdict = FILTER_VERDICT_LIMITED;
    if (verdict != FILTER_VERDICT_PASSED)
        marking = steering = 0;
    else if (steering && action_record(steering)->redirect_count)
        verdict = FILTER_VERDICT_REDIRECTED;
    if (control.tc_marks ? !IN_TC : IS_BEHIND_XDP(key))
        marking = 0;
    if (OBSERVING(observes))
        marking = steering = 0;

    if (PENDING_REPORTS(scratch))
        report_to_daemon(context, key, verdict, observes);
    if (marking)
        set_dscp(context, find_ip(context, key), action_record(marking)->dscp, ipv6);
#if IN_TC
    if (steering)
        steer(context, key, steering, ipv6);
#endif
    return verdict;
}
