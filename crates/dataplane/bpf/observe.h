// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Tests a packet against an observed rule's rate limit, after the enforced rules have given their
// verdict. Only the observed rule's policer is charged, and only its sample shows the result.
#pragma once

#include "policer.h"
#include "parse_slow.h"
#include "sample.h"

// Returns whether the observed limit of this kind would take precedence over the enforced one.
static __always_inline bool would_apply(const struct packet_scratch *scratch,
                                        const struct selected_action *observed, __u32 kinds,
                                        enum action_kind kind) {
    return kinds & OBSERVED_LIMIT(kind) && observed->order < scratch->selected[kind].order;
}

// Returns whether an enforced limit that comes before `reach` in the order is exceeded.
static __always_inline bool is_exceeded_before(const struct packet_scratch *scratch,
                                               enum action_kind kind, __u64 reach, __u64 time,
                                               int observes) {
    const struct selected_action *action = &scratch->selected[kind];
    return action->order < reach && is_exceeded(policer_of(action, kind, observes), time);
}

// Returns the verdict as if the rule were enforced, leaving out the rule's own redirect.
__noinline int verdict_if_enforced(const struct lookup_key *key, __u32 number, __u32 actual,
                                   int observes) {
    struct cpu_state *cpu = this_cpu();
    if (!cpu || !key)
        return actual;
    const struct packet_scratch *scratch = &cpu->scratch;
    const struct selected_action *observed =
        &scratch->observed_limits[number % MAX_OBSERVED_LIMITS];
    const struct action_record *record = at(observed->record);
    __u32 kinds = record->kinds;
    if (kinds & ACTION_WOULD_CONTINUE && actual == FILTER_VERDICT_DROPPED)
        return actual;
    __u64 reach = kinds & ACTION_WOULD_CONTINUE ? ~0ULL : observed->order, time = now();
    // A packet that passed was within the enforced limits, and may have just used them up.
    bool is_stopped = actual == FILTER_VERDICT_DROPPED || actual == FILTER_VERDICT_LIMITED;
    __u64 *byte_tat = 0, *packet_tat = 0;
    if (would_apply(scratch, observed, kinds, ACTION_KIND_BYTE_LIMIT))
        byte_tat = policer_of(observed, ACTION_KIND_BYTE_LIMIT, observes);
    else if (is_stopped &&
             is_exceeded_before(scratch, ACTION_KIND_BYTE_LIMIT, reach, time, observes))
        return FILTER_VERDICT_LIMITED;
    if (would_apply(scratch, observed, kinds, ACTION_KIND_PACKET_LIMIT))
        packet_tat = policer_of(observed, ACTION_KIND_PACKET_LIMIT, observes);
    else if (is_stopped &&
             is_exceeded_before(scratch, ACTION_KIND_PACKET_LIMIT, reach, time, observes))
        return FILTER_VERDICT_LIMITED;
    if (is_exceeded(byte_tat, time) || is_exceeded(packet_tat, time))
        return FILTER_VERDICT_LIMITED;
    if (byte_tat)
        add_cost(record, ACTION_KIND_BYTE_LIMIT, byte_tat, BYTES(key), time);
    if (packet_tat)
        add_cost(record, ACTION_KIND_PACKET_LIMIT, packet_tat, PACKETS(key), time);
    const struct selected_action *steering = &scratch->selected[ACTION_KIND_STEER];
    if (steering->order < reach && action_record(steering->record)->redirect_count)
        return FILTER_VERDICT_REDIRECTED;
    return FILTER_VERDICT_PASSED;
}

// Tests every packet, so that the policer is charged, but sends a sample only if one is due.
__noinline int observe_limit(context_t *context, struct lookup_key *key, __u32 number, __u32 actual,
                             int observes) {
    struct cpu_state *cpu = this_cpu();
    if (!cpu || !key)
        return 0;
    __u32 verdict = verdict_if_enforced(key, number, actual, observes);
    __u32 counter = cpu->scratch.observed_limits[number % MAX_OBSERVED_LIMITS].counter;
    const struct action_slot *slot = bpf_map_lookup_elem(&roles, &counter);
    if (!slot)
        return 0;
    __u32 rule_counter = slot->rule_counter;
    const struct rate_state *state = bpf_map_lookup_elem(&accounts, &rule_counter);
    if (state && state->next_sample <= now())
        send_sample(context, find_ip(context, key), key->fields[KEY_FIELD_LENGTH], rule_counter,
                    verdict | VERDICT_OBSERVED);
    return 0;
}
