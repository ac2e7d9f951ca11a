// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Tests one rule against a lookup key.
#pragma once

#include "counters.h"

// The depth of the binary search: enough for 4,096 ranges, and an NLRI has room for half that.
#define MAX_SEARCH_DEPTH 12

__noinline int in_ranges(__u32 first, __u32 ranges, __u32 value) {
    for (int depth = 0; depth < MAX_SEARCH_DEPTH && ranges > 1; depth++) {
        __u32 half = ranges / 2, step = half * sizeof(struct value_range);
        const struct value_range *middle = at(first + step);
        // Arithmetic, not a branch: in a flood the comparison is as good as random.
        __s32 below = middle->low - value - 1;
        barrier_var(below);
        __u32 taken = below >> 31;
        barrier_var(taken);
        first += step & taken;
        ranges -= half;
    }
    const struct value_range *range = at(first);
    return value - range->low <= range->high - range->low;
}

// Returns false if the packet lacks the declared component's octets, so that it does not match.
static __always_inline bool declared_value(__u32 field, __u32 *value) {
    const struct cpu_state *cpu = this_cpu();
    __u64 number = (field - FIRST_DECLARED) % MAX_DECLARED;
    if (!cpu || !(cpu->scratch.has_declared >> number & 1))
        return false;
    *value = cpu->scratch.declared[number];
    return true;
}

__noinline int in_sets(__u32 sets, const struct lookup_key *key) {
    if (!key)
        return false;
    __u32 end = sets + word_at(sets) * 4, link = sets + 4;
    for (int seen = 0; seen < KEY_FIELDS + (int)settings.declared_count && link < end; seen++) {
        const struct set_header *set = at(link);
        __u32 field = set->field & KEY_FIELDS, value = key->fields[field], first = link + 4;
        if (settings.declared_count && set->field >= FIRST_DECLARED) {
            if (!declared_value(set->field, &value))
                return false;
            field = FIRST_DECLARED;
        }
        if (field == KEY_FIELD_TCP_FLAGS ? !(word_at(first + value / 32 * 4) >> value % 32 & 1)
                                         : !in_ranges(first, set->words / 2, value))
            return false;
        link = first + set->words * 4;
    }
    return true;
}

static __always_inline bool matches(const struct rule_record *rule, const struct lookup_key *key) {
    __u64 outside = ~((rule->from + key->lanes) & (rule->to - key->lanes)) & CARRY_BITS;
    outside |= rule->forbidden & key->flags;
    // One branch for all the fields, where the compiler would make two.
    barrier_var(outside);
    return !outside && (rule->sets == LINK_END || in_sets(rule->sets, key));
}
