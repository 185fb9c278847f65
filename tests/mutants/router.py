"""The checks of the XDP program.

Bounds and null pointers are left out, as the verifier refuses a program without those checks. So
are the failures of helpers, which no packet can bring about.
"""

from tests.mutants.mutant import always, never, of, swap, without

VERDICTS = ("tests/router/test_xdp.py", "tests/router/test_differential.py")
MODEL = ("tests/router/test_differential.py", "tests/router/test_xdp.py")
ERRORS = ("tests/router/test_errors.py",)
SAMPLES = ("tests/router/test_samples.py",)
# The verifier insists on this much of the form.
ONLY_BOUNDS = swap("CHECK(check_form(p));", "if ((void *)(p->apna + 1) > p->end) return MALFORMED;")

MUTANTS = [
    *of(
        "xdp/egress.h",
        VERDICTS,
        ONLY_BOUNDS,
        never("p->apna->src_aid != p->settings->aid"),
        without("CHECK(check_time(p, p->settings->egress_window));"),
        swap(
            "CHECK(open_ephid(p, cached, &p->apna->src_ephid, source));",
            "*source = cached->newer.contents; open_ephid(p, cached, &p->apna->src_ephid, source);",
        ),
        never("host->is_behind_nat"),
        always("p->udp->source == host->udp_port"),
        always("host->address == p->ip->source"),
        without("CHECK(check_mac(p, host, cached));"),
        never("has_passed(source->expires, p->now)"),
        without("CHECK(check_type(p, types_sent_by(source->kind)));"),
        without("CHECK(check_not_revoked(host, &p->apna->src_ephid));"),
        swap("check_not_blocked(p, source->kind)", "OK"),
        without("CHECK(check_not_replayed(p, cached));"),
        never("!is_icmp_of_type(p, APNA_ECHO_REQUEST)"),
        never("hops > APNA_HOPS"),
        swap("hops ? hops : 1", "hops"),
        without("CHECK(check_type(p, ALL & ~ONLY(CTRL)));"),
        never("has_passed(peer->not_after, p->now)"),
        never("bpf_ntohs(p->apna->length) > peer->max_length"),
    ),
    *of(
        "xdp/ingress.h",
        VERDICTS,
        ONLY_BOUNDS,
        never("p->apna->dst_aid != p->settings->aid"),
        never("p->apna->src_aid == p->settings->aid"),
        without("CHECK(check_type(p, ALL & ~ONLY(CTRL)));"),
        without("CHECK(check_time(p, p->settings->ingress_window));"),
        without("CHECK(check_hop_tag(p));"),
        without("CHECK(check_not_replayed(p, cached));"),
        swap(
            "CHECK(open_destination(p, cached, &destination));",
            "destination = cached->newer.contents; open_destination(p, cached, &destination);",
        ),
        never("has_passed(destination->expires, p->now)"),
        without("CHECK(check_type(p, types_received_by(destination->kind, sender_kind)));"),
        swap("check_not_revoked(host, &p->apna->dst_ephid)", "OK"),
    ),
    *of(
        "xdp/ephid.h",
        VERDICTS,
        never("tag_of(tables, key, plain) != ephid->tag"),
        never("(x[0] ^ y[0])"),
        never("(x[1] ^ y[1])"),
        always("entry->key_serial == key->serial"),
        never("!ephid->iv"),
        never("!key->serial"),
        always("!(ephid->ciphertext[0] | ephid->ciphertext[1] | ephid->iv)"),
        always("ephid->tag == bpf_htonl(1)"),
        never(
            "seconds_until(contents->expires, p->now) > "
            "(s32)(p->settings->max_lifetime + EXPIRY_SLACK)"
        ),
        always("hid", after="return host && "),
        always("host->hid == hid"),
        never("has_passed(host->lease_end, p->now)"),
    ),
    *of(
        "xdp/mac.h",
        VERDICTS,
        always("spare->time_and_ctr == time_and_ctr"),
        always("spare->hid_and_iv == hid_and_iv"),
    ),
    *of(
        "xdp/tags.h",
        VERDICTS,
        never("has_passed(known->not_after, p->now)"),
        always("hop_tag(&known->key, p->apna) == p->apna->hop_tag"),
    ),
    *of("xdp/kinds.h", VERDICTS, always("sender == KIND_SERVICE")),
    *of(
        "xdp/revocation.h",
        VERDICTS,
        never("blocked_pairs.lookup(&pair)", after="p->apna->dst_aid};"),
        never("blocked_pairs.lookup(&pair)", after="(struct ephid){};"),
    ),
    *of(
        "xdp/parse.h",
        VERDICTS,
        never("type != bpf_htons(ETHERTYPE_IPV4)"),
        never("p->ip->fragment & bpf_htons(IPV4_OFFSET)"),
        never("!is_our_port(p, p->udp->destination)"),
        never("p->ip->protocol != PROTOCOL_GRE"),
        never("p->gre->flags", after="never starts with 0"),
        always("p->udp->destination != bpf_htons(GRE_IN_UDP_PORT)"),
        always("p->gre->type == bpf_htons(ETHERTYPE_APNA)"),
        never("p->tagged", after="check_form("),
        never("p->ip->version_and_length != IPV4_NO_OPTIONS", after="check_form("),
        never("p->ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS)", after="check_form("),
        never("p->gre->flags", after="check_form("),
        never("p->length != sizeof(struct ethernet) + ip_length"),
        never("ip_length != outer_length(p->in_udp) + length"),
        never("bpf_ntohs(p->udp->length) != ip_length - sizeof(struct ipv4)"),
        never("p->apna->version != APNA_VERSION"),
        never("p->apna->reserved"),
    ),
    *of(
        "xdp/router.c",
        VERDICTS,
        never("p.ip->destination != p.settings->inside_address"),
        always("is_in_transit(p)"),
        always("is_for_us", after="finish(p, INGRESS, "),
    ),
    *of(
        "xdp/route.h",
        VERDICTS,
        never("is_on_side(p, route.ifindex, INSIDE)"),
        always("(result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH)"),
        never("result == BPF_FIB_LKUP_RET_FRAG_NEEDED"),
        never("result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH"),
        never("!is_on_side(p, route->ifindex, side)"),
        never("result == BPF_FIB_LKUP_RET_NO_NEIGH", after="u8 yes = 1;"),
        always("hop->destination_and_ports == key"),
        always("hop->second == p->now"),
        always("hop->length >= length"),
    ),
    *of(
        "xdp/replay.h",
        VERDICTS,
        never("(word[0] ^ ephid[0])"),
        never("(word[1] ^ ephid[1])"),
        never("(word[2] ^ aid_and_time)"),
        never("(word[3] ^ number)"),
        always("block >> REPLAY_BLOCK == fingerprint"),
    ),
    # Who is sent an ICMP error
    *of("xdp/ingress.h", ERRORS, always("is_public", after="verdict != OK && ")),
    *of(
        "xdp/route.h",
        ERRORS,
        always("encap->side == OUTSIDE", after="that fail together. */"),
        always("encap->side == OUTSIDE", after="outer_length(encap->udp_port));"),
    ),
    *of(
        "xdp/icmp_notify.h",
        ERRORS,
        never("bpf_ntohs(p->apna->length) < ERROR_LENGTH"),
        never("p->apna->type == ICMP && !is_icmp_of_type(p, APNA_ECHO_REQUEST)"),
        never("count_event(rate, p->now) > ICMP_REQUESTS_PER_SECOND"),
    ),
    # What takes odd tables, odd frames or a long history
    *of("xdp/egress.h", MODEL, without("CHECK(check_in_sync(p));")),
    *of("xdp/ingress.h", MODEL, without("CHECK(check_in_sync(p));")),
    *of(
        "xdp/parse.h",
        MODEL,
        never("option_words > 10"),
        always("p->ip->destination == p->settings->inside_address"),
        always("p->in_udp", after="a first fragment may end here"),
        always("p->ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS)", after="return p->in_udp && "),
        never("length > APNA_MAX_LENGTH"),
    ),
    *of(
        "xdp/route.h",
        MODEL,
        always("hop->side == encap->side"),
    ),
    *of("xdp/router.c", MODEL, always("p.ip->destination == p.settings->aid")),
    # What user space is shown of dropped packets
    *of(
        "xdp/sample.h",
        SAMPLES,
        always("verdict == BAD_EPHID"),
        never("bpf_get_prandom_u32() % count >= ALWAYS_SAMPLED"),
        never("!(wanted->verdicts[direction] >> verdict & 1)"),
        never("has_passed(wanted->until, p->now)"),
        never("count_event(rate, p->now) > wanted->per_second"),
    ),
]
