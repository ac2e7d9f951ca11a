// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Searches the decision tree of a large bucket, as the classifier's walk.rs does.
#pragma once

#include "select.h"
#include "match.h"

// The most iterations that bpf_loop allows. Each consumes 64 bytes of the index or more, and the
// daemon keeps the index within 64 times this, so no walk ends early.
#define MAX_ITERATIONS (1 << 23)
// Steps of a trie walk in one iteration of bpf_loop.
#define STEPS 2
// Links followed in one step, before the rules at their end.
#define HOPS 6

enum progress {
    MORE,
    DONE,
};

// The verifier wants a callback to return 0 or 1, and cannot see that a global function does. A
// newer clang can, and without the barrier would leave this test out.
static __always_inline long callback_return(int progress) {
    barrier_var(progress);
    return progress == MORE ? MORE : DONE;
}

struct search {
    __u32 link;
    // Only rules of a lower rank count.
    __u32 limit;
    // The result of the best match so far that does not continue.
    __u32 stop;
    __u32 any_continue;
    __u32 second_pass;
};

struct search_loop {
    struct lookup_key *key;
    struct search search;
};

// The first pass finds the rule that stops the walk; the second applies the rules before it.
__noinline int search_step(struct search *search, struct lookup_key *key) {
    if (!search || !key)
        return DONE;
    const struct header *header;
    __u32 link = search->link;
    for (int hops = 0;; hops++) {
        if (link == LINK_END)
            return DONE;
        if (hops == HOPS) {
            search->link = link;
            return MORE;
        }
        header = at(link);
        if (header->info.kind == HEADER_KIND_RULES)
            break;
        __u32 cell = LINK_UP;
        if (!(link & LINK_UP)) {
            // A value below the base wraps to far beyond the table.
            __u32 slot = (key->fields[header->info.field & KEY_FIELD_MASK] - header->base) >>
                         header->info.shift;
            if (slot <= header->last_slot)
                cell = word_at(header->table + slot * 4);
        }
        link = cell & LINK_UP ? READ_ONCE(header->next) : cell;
    }

    const struct rule_record *rule = (const void *)(header + 1);
    link = header->next;
    for (int tried = 0; tried < MAX_INLINE_RULES && tried < header->info.rule_count;
         tried++, rule++) {
        if (rule->rank >= search->limit) {
            link = header->past_leaf;
            break;
        }
        if (!matches(rule, key))
            continue;
        if (!(rule->result & RESULT_CONTINUES)) {
            if (!search->second_pass)
                search->stop = rule->result, search->limit = rule->rank;
        } else if (search->second_pass) {
            apply_continuing(key, rule->result, rule->rank);
        } else {
            search->any_continue = true;
        }
    }
    search->link = link;
    return link == LINK_END ? DONE : MORE;
}

static long search_callback(__u32 step __attribute__((unused)), struct search_loop *loop) {
    return callback_return(search_step(&loop->search, loop->key));
}

// Applies the rules that continue. Returns the result of the rule that stops the walk, or zero.
__noinline int search_tree(__u32 tree, struct lookup_key *key) {
    struct search_loop loop = {.key = key, .search = {.link = tree, .limit = ~0U}};
    if (!key)
        return 0;
    if (search_step(&loop.search, key) == MORE)
        bpf_loop(MAX_ITERATIONS, search_callback, &loop, 0);
    if (loop.search.any_continue) {
        begin_tree(key);
        loop.search.link = tree;
        loop.search.second_pass = true;
        bpf_loop(MAX_ITERATIONS, search_callback, &loop, 0);
    }
    return loop.search.stop;
}
