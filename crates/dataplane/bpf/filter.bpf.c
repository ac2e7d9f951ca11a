// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The BPF program that enforces every rule. Rules are data: the classifier's index.
#include <linux/pkt_cls.h>

#include "actions.h"
#include "traffic.h"
#include "walk.h"

// Tests the port prefilters, which spare most packets the guard's (protected traffic) rules.
static __always_inline bool may_be_protected(const struct index_head *head,
                                             const struct lookup_key *key) {
    return (head->source_prefilter[(__u8)key->fields[KEY_FIELD_SOURCE_PORT]] |
            head->destination_prefilter[(__u8)key->fields[KEY_FIELD_DESTINATION_PORT]]) &
           key->flags;
}

static __always_inline void classify(struct walk *walk, const struct roots *roots, bool ipv6) {
    const struct index_head *head = (const void *)index_words;
    if (__builtin_expect(may_be_protected(head, &walk->key), 0)) {
        const struct roots *guard = &head->roots[SCOPE_GUARD];
        run_walk(walk, ipv6 ? READ_ONCE(guard->ipv6) : READ_ONCE(guard->ipv4), ipv6);
        if (walk->result) {
            walk->result = 0;
            return;
        }
    }
    run_walk_inlined(walk, ipv6 ? READ_ONCE(roots->ipv6) : READ_ONCE(roots->ipv4), ipv6);
}

static __always_inline enum filter_verdict decide(context_t *context, struct walk *walk, bool ipv6,
                                                  int observes) {
    __u32 result = walk->result;
    __u64 time = now();
    if (time > control.deadline)
        return FILTER_VERDICT_PASSED;
    if (!walk->key.position) {
        if (!(result & RESULT_HAS_ACTIONS))
            return result & RESULT_DROPS ? FILTER_VERDICT_DROPPED : FILTER_VERDICT_PASSED;
        if (!IS_BEHIND_XDP(&walk->key) && !OBSERVING(observes) &&
            is_closed(RESULT_COUNTER(result), time))
            return FILTER_VERDICT_LIMITED;
    }
    return apply_actions(context, &walk->key, result, ipv6, observes);
}

static __always_inline bool has_ipv6_bit(__u32 bit) {
    __u64 word = bit / 64;
    // The verifier must see the bound on the very register that is used.
    barrier_var(word);
    return word < (SCOPES + MEMBERS) / 64 && control.enforces_ipv6[word] >> bit % 64 & 1;
}

static __always_inline bool enforces_ipv6(__u32 scope, const struct lookup_key *key) {
    return has_ipv6_bit(scope) || has_ipv6_bit(SCOPES + key->fields[MEMBER_FIELD]);
}

static __always_inline bool should_drop(context_t *context) {
    // Linux 6.1 passes a global function only memory that is fully initialised.
    struct walk walk = {};
    struct lookup_key *key = &walk.key;
    struct interface_info interface = interface_of(context, &key->fields[MEMBER_FIELD]);
#if IN_TC
    key->interface = interface;
#endif
    const struct roots *roots = at(interface.scope * sizeof(struct roots));

    enum parsed parsed = PARSED_NEEDS_SLOW_PATH;
    if (!settings.declared_count && !NO_ETHERNET(key) && !segment_size(context))
        parsed = parse_fast(context, key);
    if (parsed == PARSED_NEEDS_SLOW_PATH)
        parsed = parse_slow(context, key);
    enum filter_verdict verdict = FILTER_VERDICT_PASSED;
    if (parsed == PARSED_IPV4)
        classify(&walk, roots, false);
    else if (parsed == PARSED_IPV6)
        classify(&walk, roots, true);
    else if (parsed != PARSED_OPAQUE)
        return false;
    // Drop an opaque packet, or a long enough chain of headers would slip past every rule.
    else if (!settings.pass_opaque && enforces_ipv6(interface.scope, key) &&
             now() <= control.deadline)
        verdict = FILTER_VERDICT_DROPPED;
    if (walk.result | key->position)
        verdict = decide(context, &walk, parsed == PARSED_IPV6, interface.observes);
    if (IS_BEHIND_XDP(key))
        return false;
    if (OBSERVING(interface.observes))
        verdict = FILTER_VERDICT_PASSED;

    bool drop = verdict == FILTER_VERDICT_DROPPED || verdict == FILTER_VERDICT_LIMITED;
    struct cpu_state *cpu = this_cpu();
    if (!cpu)
        return drop;
    if (parsed == PARSED_OPAQUE)
        add(&cpu->opaque, PACKETS(key), BYTES(key));
    if (verdict == FILTER_VERDICT_LIMITED)
        add(&cpu->limited, PACKETS(key), BYTES(key));
    add(drop ? &cpu->dropped : &cpu->passed, PACKETS(key), BYTES(key));
    if (walk.result)
        count_rule(cpu, walk.result, key);
    sample_traffic(context, cpu, key, verdict);
    return drop;
}

#if IN_TC

SEC("tc")
int floodwall(struct __sk_buff *context) {
    if (context->tc_index == MIRRORED) {
        context->tc_index = 0;
        return TC_ACT_UNSPEC;
    }
    // TC_ACT_OK would keep the packet from the interface's other filters.
    return should_drop(context) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

#else

SEC("xdp.frags")
int floodwall(struct xdp_md *context) {
    return should_drop(context) ? XDP_DROP : XDP_PASS;
}

// Reports the filter's clock to the daemon, since no system call reads that clock.
SEC("xdp.frags")
int tell_time(struct xdp_md *context __attribute__((unused))) {
    control.time = now();
    return XDP_PASS;
}

#endif

char program_license[] SEC("license") = "Dual MIT/GPL";
