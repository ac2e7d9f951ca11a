// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Selects the actions of the rules that a packet matches. Of each kind, the first rule's applies.
#pragma once

#include "counters.h"

#define OBSERVED_LIMIT(kind) (ACTION_OBSERVED_LIMIT << (kind))
// Both `sampler_count` and `observed_count`, as one word.
#define PENDING_REPORTS(scratch) (*(__u32 *)&(scratch)->sampler_count)
_Static_assert(__builtin_offsetof(struct packet_scratch, observed_count) ==
                   __builtin_offsetof(struct packet_scratch, sampler_count) + 2,
               "the counts share a word");

// A rule samples at most ten packets a second.
#define SAMPLE_INTERVAL (100000000ULL * TIME_PER_NS)

MAPPED_ARRAY(roles, struct action_slot);
MAPPED_ARRAY(accounts, struct rate_state);

static __always_inline const struct action_record *action_record(__u32 link) {
    return at(link);
}

// Moves to the next position in the order of matches, and clears the selection before the first.
// The rules of one decision tree share a position, and are ordered by rank.
static __always_inline void next_position(struct packet_scratch *scratch, struct lookup_key *key) {
    if (key->position++)
        return;
    for (int kind = 0; kind < ACTION_KINDS; kind++)
        scratch->selected[kind] = (struct selected_action){.order = ~0ULL};
    PENDING_REPORTS(scratch) = 0;
}

// Merges a rule's actions into the selection. An observed rule always continues, so
// `may_be_observed` is false for the rule that stops the walk, which saves a test.
static __always_inline void select_actions(struct packet_scratch *scratch,
                                           const struct lookup_key *key, __u32 result, __u32 rank,
                                           bool may_be_observed) {
    __u32 counter = RESULT_COUNTER(result);
    const struct action_slot *slot = bpf_map_lookup_elem(&roles, &counter);
    if (!slot)
        return;
    __u32 link =
        result & RESULT_CONTINUES ? READ_ONCE(slot->records[1]) : READ_ONCE(slot->records[0]);
    const struct action_record *record = at(link);
    __u64 order = (__u64)key->position << 32 | rank;
    for (int kind = 0; kind < ACTION_KINDS; kind++)
        if (record->kinds & 1 << kind && order < scratch->selected[kind].order)
            scratch->selected[kind] = (struct selected_action){order, link, counter};
    if (!(record->kinds & ACTION_SAMPLE) || IS_BEHIND_XDP(key))
        return;
    if (may_be_observed && record->kinds & (OBSERVED_LIMIT(ACTION_KIND_BYTE_LIMIT) |
                                            OBSERVED_LIMIT(ACTION_KIND_PACKET_LIMIT))) {
        __u64 count = scratch->observed_count;
        if (count < MAX_OBSERVED_LIMITS) {
            scratch->observed_limits[count] = (struct selected_action){order, link, counter};
            scratch->observed_count = count + 1;
        }
        return;
    }
    __u32 rule_counter = slot->rule_counter;
    __u64 count = scratch->sampler_count;
    const struct rate_state *state = bpf_map_lookup_elem(&accounts, &rule_counter);
    if (state && state->next_sample <= now() && count < MAX_SAMPLERS) {
        scratch->samplers[count] = rule_counter;
        scratch->sampler_count = count + 1;
    }
}

// Counts a rule that continues, and selects its actions. `rank` is zero outside a decision tree.
__noinline int apply_continuing(struct lookup_key *key, __u32 result, __u32 rank) {
    struct cpu_state *cpu = this_cpu();
    if (!cpu || !key)
        return 0;
    if (result & RESULT_HAS_ACTIONS) {
        if (!rank)
            next_position(&cpu->scratch, key);
        select_actions(&cpu->scratch, key, result, rank, true);
    }
    count_rule(cpu, result, key);
    return 0;
}

__noinline int begin_tree(struct lookup_key *key) {
    struct cpu_state *cpu = this_cpu();
    if (cpu && key)
        next_position(&cpu->scratch, key);
    return 0;
}
