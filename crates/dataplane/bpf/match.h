// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Tests one rule against a lookup key. A link is a byte offset into the index.
#pragma once

#include "counters.h"

// The depth of the binary search: enough for 4,096 ranges, and an NLRI has room for half that.
#define MAX_SEARCH_DEPTH 12

__noinline int in_ranges(__u32 first_link, __u32 range_count, __u32 value) {
    for (int depth = 0; depth < MAX_SEARCH_DEPTH && range_count > 1; depth++) {
        __u32 half = range_count / 2, step = half * sizeof(struct value_range);
        const struct value_range *middle = at(first_link + step);
        // Arithmetic, not a branch: in a flood the comparison is as good as random.
        __s32 difference = middle->low - value - 1;
        barrier_var(difference);
        __u32 step_mask = difference >> 31;
        barrier_var(step_mask);
        first_link += step & step_mask;
        range_count -= half;
    }
    const struct value_range *range = at(first_link);
    return value - range->low <= range->high - range->low;
}

// Reads a component that the configuration declares. Returns false if the packet lacks its octets.
static __always_inline bool declared_value(__u32 field, __u32 *value) {
    const struct cpu_state *cpu = this_cpu();
    __u64 number = (field - FIRST_DECLARED) % MAX_DECLARED;
    if (!cpu || !(cpu->scratch.has_declared >> number & 1))
        return false;
    *value = cpu->scratch.declared[number];
    return true;
}

__noinline int in_sets(__u32 sets_link, const struct lookup_key *key) {
    if (!key)
        return false;
    __u32 size = word_at(sets_link);
    if (size & SETS_OF_DETECTOR && now() > control.detector_deadline)
        return false;
    __u32 end_link = sets_link + (size & ~SETS_OF_DETECTOR) * 4, link = sets_link + 4;
    for (int n = 0; n < FIRST_DECLARED + (int)settings.declared_count && link < end_link; n++) {
        const struct set_header *set = at(link);
        __u32 field = set->field & KEY_FIELD_MASK, value = key->fields[field], body_link = link + 4;
        if (settings.declared_count && set->field >= FIRST_DECLARED) {
            if (!declared_value(set->field, &value))
                return false;
            field = FIRST_DECLARED;
        }
        if (field == KEY_FIELD_TCP_FLAGS ? !(word_at(body_link + value / 32 * 4) >> value % 32 & 1)
                                         : !in_ranges(body_link, set->word_count / 2, value))
            return false;
        link = body_link + set->word_count * 4;
    }
    return true;
}

static __always_inline bool matches(const struct rule_record *rule, const struct lookup_key *key) {
    // A lane's carry bit stays set in the sum if value >= low, and in the difference if <= high.
    __u64 outside =
        ~((rule->lower_bounds + key->lanes) & (rule->upper_bounds - key->lanes)) & CARRY_BITS;
    outside |= rule->forbidden & key->flags;
    // One branch for all the fields, where the compiler would make two.
    barrier_var(outside);
    return !outside && (rule->sets_link == LINK_END || in_sets(rule->sets_link, key));
}
