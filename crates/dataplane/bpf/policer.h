// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Rate limits, as GCRA policers. A policer is one number that all CPUs share: the theoretical
// arrival time (TAT). A packet conforms while the TAT is less than a burst ahead, and then adds its
// cost. So a packet of any size can pass, and one that exceeds the limit only reads.
#pragma once

#include "select.h"

#define BURST (100000000LL * TIME_PER_NS)

// By counter: the time until which the rule is over its limit. Most of a flood reads only this.
MAPPED_ARRAY(closed_until, __u64);

static __always_inline bool is_closed(__u32 counter, __u64 time) {
    const volatile __u64 *until = bpf_map_lookup_elem(&closed_until, &counter);
    return until && time <= *until;
}

static __always_inline __u64 *policer_of(const struct selected_action *action,
                                         enum action_kind kind, int observes) {
    __u32 counter = action->counter;
    const struct action_slot *slot = action->record ? bpf_map_lookup_elem(&roles, &counter) : 0;
    if (!slot)
        return 0;
    counter = slot->rule_counter;
    if (OBSERVING(observes))
        counter += settings.counters_per_cpu;
    struct rate_state *state = bpf_map_lookup_elem(&accounts, &counter);
    return state ? &state->tat[kind] : 0;
}

static __always_inline bool is_exceeded(const __u64 *tat, __u64 time) {
    return tat && *(const volatile __u64 *)tat >= time + BURST;
}

// Adds the cost of `amount` bytes or packets to a policer, and returns the new TAT.
static __always_inline __u64 add_cost(const struct action_record *record, enum action_kind kind,
                                      __u64 *tat, __u64 amount, __u64 time) {
    const struct policer_cost *unit = &record->costs[kind];
    __u64 cost = amount * ((__u64)unit->whole_high << 32 | unit->whole_low) +
                 ((amount * unit->fraction + (1U << 31)) >> 32);
    // Idle time is not saved up. If the swap fails, another CPU has already advanced the TAT.
    __u64 before = *(volatile __u64 *)tat;
    if (before < time)
        __sync_val_compare_and_swap(tat, before, time);
    return __sync_fetch_and_add(tat, cost) + cost;
}

static __always_inline void charge(const struct selected_action *action, enum action_kind kind,
                                   __u64 *tat, __u64 amount, __u64 time, int observes) {
    if (!tat)
        return;
    const struct action_record *record = at(action->record);
    __u64 after = add_cost(record, kind, tat, amount, time);
    if (after < time + BURST || record->kinds & ACTION_SAMPLE || OBSERVING(observes))
        return;
    __u32 counter = action->counter;
    __u64 *until = bpf_map_lookup_elem(&closed_until, &counter);
    const struct action_slot *slot = bpf_map_lookup_elem(&roles, &counter);
    if (!until || !slot)
        return;
    // Undo the store if the daemon changed the rule, and cleared `until`, during this packet.
    __u64 before = __sync_lock_test_and_set(until, after - BURST);
    barrier_var(before);
    if (READ_ONCE(slot->records[0]) != action->record)
        *until = 0;
}

// Returns whether the packet conforms to its selected limits, and if so charges it to them.
__noinline int within_limits(const struct lookup_key *key, int observes) {
    struct cpu_state *cpu = this_cpu();
    if (!cpu || !key)
        return true;
    const struct selected_action *bytes = &cpu->scratch.selected[ACTION_KIND_BYTE_LIMIT];
    const struct selected_action *packets = &cpu->scratch.selected[ACTION_KIND_PACKET_LIMIT];
    __u64 *byte_tat = policer_of(bytes, ACTION_KIND_BYTE_LIMIT, observes);
    __u64 *packet_tat = policer_of(packets, ACTION_KIND_PACKET_LIMIT, observes), time = now();
    if (is_exceeded(byte_tat, time) || is_exceeded(packet_tat, time))
        return false;
    charge(bytes, ACTION_KIND_BYTE_LIMIT, byte_tat, BYTES(key), time, observes);
    charge(packets, ACTION_KIND_PACKET_LIMIT, packet_tat, PACKETS(key), time, observes);
    return true;
}
