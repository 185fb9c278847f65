"""The checks of the XDP program.

Bounds and null pointers are left out, as the verifier refuses a program without those checks. So
are the failures of helpers, which no packet can bring about.
"""

from tests.mutants.mutant import always, never, of, swap, without

VERDICTS = ("tests/router/test_xdp.py", "tests/router/test_differential.py")
MODEL = ("tests/router/test_differential.py", "tests/router/test_xdp.py")
ERRORS = ("tests/router/test_errors.py",)
SAMPLES = ("tests/router/test_samples.py",)
PORTS = ("tests/router/test_topology.py", "tests/router/test_ports.py")
IPV6 = ("tests/router/test_ipv6.py",)
DETOURS = ("tests/router/test_detours.py",)
BLOCKS = ("tests/router/test_blocks.py",)
LIMITS = ("tests/router/test_limits.py",)
CENSUS = ("tests/router/test_census.py",)

MUTANTS = [
    *of(
        "xdp/egress.h",
        VERDICTS,
        never("p->apna->src_aid != p->settings->aid"),
        without("CHECK(check_time(p, p->settings->egress_window));"),
        swap(
            "CHECK(open_ephid(p, cached, &p->apna->src_ephid, source));",
            "*source = cached->newer.contents; open_ephid(p, cached, &p->apna->src_ephid, source);",
        ),
        never("host->is_behind_nat"),
        never("outer->source_port != host->udp_port"),
        always("is_same_address(host->address, outer->source)"),
        always("siblings.lookup(&source)"),
        without("CHECK(check_mac(p, host, cached));"),
        never("has_passed(source->expires, p->now)"),
        without("CHECK(check_type(p, types_sent_by(source->kind)));"),
        without("CHECK(check_not_revoked(host, &p->apna->src_ephid));"),
        without("CHECK(check_not_blocked(p, source->kind));"),
        without("CHECK(check_not_replayed(p, hash_of_block(p, &cached->block)));"),
        swap(
            "CHECK(open_destination(p, cached, &destination));",
            "destination = cached->newer.contents; open_destination(p, cached, &destination);",
        ),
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
        never("p->apna->dst_aid != p->settings->aid"),
        never("p->apna->src_aid == p->settings->aid"),
        without("CHECK(check_type(p, ALL & ~ONLY(CTRL)));"),
        without("CHECK(check_time(p, p->settings->ingress_window));"),
        without("CHECK(check_peer(p));"),
        without("CHECK(check_not_replayed(p, hash));"),
        without("CHECK(opening);"),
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
        never("ip->fragment & bpf_htons(IPV4_OFFSET)"),
        never("ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS)"),
        always("outer->udp->destination == p->settings->registry_port"),
        never("protocol != PROTOCOL_GRE"),
        never("is_at_registry && outer->gre->flags"),
        always("outer->gre->type == bpf_htons(ETHERTYPE_APNA)"),
        never("is_vlan(type) && has_priority"),
        without("CHECK(outer->oddity);"),
        never("outer->gre->flags", after="verdict check_form("),
        never("outer->ip_end > p->length"),
        never("outer->ip_end != (void *)apna - start + *length"),
        never("bpf_ntohs(outer->udp->length) != sizeof(struct udp) + sizeof(struct gre) + *length"),
        never("apna->version != APNA_VERSION"),
        never("apna->reserved", after="APNA_VERSION || "),
        never("outer->ip_end != p->length"),
    ),
    *of(
        "xdp/router.c",
        VERDICTS,
        always("faces(side, INSIDE)"),
        always("is_for_our(INSIDE, &p, &outer)", after="faces(side, INSIDE)"),
        always("is_for_our(OUTSIDE, &p, &outer)", after="faces(side, OUTSIDE)"),
        never("!is_in_transit(&p, &outer)"),
        never("outer.vlans == DISGUISED"),
    ),
    *of("xdp/ports.h", PORTS, always("port->ifindex == ifindex"), always("!vlans")),
    *of(
        "xdp/route.h",
        PORTS,
        never("result == BPF_FIB_LKUP_RET_FRAG_NEEDED"),
        always("length > APNA_MIN_PATH"),
        never("!way->ifindex"),
        always("hop->ports == ports"),
    ),
    *of(
        "xdp/parse.h",
        IPV6,
        always("is_ipv6(ip->source)"),
        never("!is_ipv6(ip->destination)"),
    ),
    *of("xdp/egress.h", DETOURS, always("!p->apna->hop_tag")),
    *of("xdp/ingress.h", DETOURS, always("has_passed(own->alive_until, p->now)")),
    *of(
        "xdp/route.h",
        VERDICTS,
        never("faces(way->side, INSIDE)"),
        always("(result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH)"),
        never("result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH"),
        never("!faces(way->side, encap->side)"),
        never("result == BPF_FIB_LKUP_RET_NO_NEIGH", after="> way->mtu)"),
        always("is_same_address(hop->destination, encap->destination)"),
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
    # Lasting blocks, limits, and who is counted
    *of("xdp/egress.h", BLOCKS, swap("CHECK(check_call(p, host->hid));", ";")),
    *of("xdp/egress.h", LIMITS, swap("CHECK(check_rate(p, host->hid));", ";")),
    *of(
        "xdp/blocks.h",
        BLOCKS,
        never("type_bit(p->apna->type) != ONLY(INIT)"),
        never("has_passed(block->until, p->now)"),
        never("passes.lookup(&pass)"),
        always("count_event(&block->refusals, p->now) <= NOTICES_PER_CALL"),
    ),
    *of(
        "xdp/icmp_notify.h",
        BLOCKS,
        always("count_event(rate, p->now) <= NOTICES_PER_SECOND"),
        never("is_too_short_for_error(p)", after="notice_rate.lookup(&first);"),
    ),
    *of(
        "xdp/meter.h",
        LIMITS,
        never("p->apna->type == CTRL"),
        never("debt > LARGEST_DEBT"),
        always("debt < BURST"),
        swap("__sync_fetch_and_add(&meter->used_until, cost);", ";"),
    ),
    *of(
        "xdp/census.h",
        CENSUS,
        never("has_passed(until, p->now)"),
        never("bpf_get_prandom_u32() % weight"),
        never("!peers.lookup(&key.who)"),
    ),
    # Who is sent an ICMP error
    *of("xdp/ingress.h", ERRORS, always("is_public", after="verdict != OK && ")),
    *of(
        "xdp/forward.h",
        ERRORS,
        always("encap->side == OUTSIDE", after="verdict == TOO_BIG && "),
        always("encap->side == OUTSIDE", after="verdict == NO_ROUTE && "),
    ),
    *of(
        "xdp/icmp_notify.h",
        ERRORS,
        never("bpf_ntohs(p->apna->length) < ERROR_LENGTH"),
        never("p->apna->type == ICMP && !is_icmp_of_type(p, APNA_ECHO_REQUEST)"),
        never("count_event(rate, p->now) > ICMP_REQUESTS_PER_SECOND"),
    ),
    # What takes odd tables, odd frames or a long history
    *of("xdp/router.c", MODEL, without("CHECK(check_in_sync(p));")),
    *of(
        "xdp/parse.h",
        MODEL,
        never("option_words > 10"),
        always("is_for_our(INSIDE, p, outer)"),
        always("outer->udp", after="a first fragment may end here"),
        always("outer->oddity == FRAGMENTED"),
        never("*length > APNA_MAX_LENGTH"),
    ),
    *of(
        "xdp/route.h",
        MODEL,
        always("hop->side == encap->side"),
    ),
    *of("xdp/router.c", MODEL, always("faces(side, OUTSIDE)")),
    # What user space is shown of dropped packets
    *of(
        "xdp/sample.h",
        SAMPLES,
        always("verdict == BAD_EPHID"),
        never("bpf_get_prandom_u32() % count >= ALWAYS_SAMPLED"),
        never("!(wanted->verdicts[direction] >> verdict & 1)"),
        never("has_passed(wanted->until, p->now)"),
        never("count_event(rate, p->now) > wanted->per_second"),
        always("weight_if_sampled(strangers_rate.lookup(&first), now)"),
        swap("strangers_rate.lookup(&first)", "suspects_rate.lookup(&first)"),
    ),
    *of("xdp/ingress.h", SAMPLES, without("report_stranger(p->apna->src_aid, p->now);")),
    *of(
        "xdp/egress.h",
        SAMPLES,
        never("peer->marked_span == now / MARK_SPAN"),
        without("mark_as_used(peer, aid, p->now);"),
    ),
]
