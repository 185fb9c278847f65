/* The way in: from another AS, or from one of our own hosts, to a host. */
#pragma once
#include "ephid.h"
#include "forward.h"
#include "kinds.h"
#include "replay.h"
#include "revocation.h"
#include "tags.h"

INLINE enum verdict open_destination(const struct packet *p, struct contents *destination)
{
    if (is_well_known_aa(&p->apna->dst_ephid)) {
        *destination = (struct contents){.kind = KIND_RECEIVE, .hid = p->settings->aa_hid};
        return OK;
    }
    CHECK(open_ephid(p, &p->apna->dst_ephid, destination));
    return has_passed(destination->expires, p->now) ? EXPIRED : OK;
}

INLINE enum verdict deliver(const struct packet *p, u32 sender_kind)
{
    struct contents destination;

    CHECK(open_destination(p, &destination));
    CHECK(check_type(p, types_received_by(destination.kind, sender_kind)));

    const struct host *host = live_host(p, destination.hid);

    if (!host)
        return UNKNOWN_HOST;
    CHECK(check_not_revoked(host, &p->apna->dst_ephid));

    p->apna->keysel = 0;
    p->apna->hop_tag = hop_tag(&host->down_key, p->apna);

    struct leg leg = {INSIDE, p->settings->inside_address, host->address, host->udp_port,
                      APNA_HOPS};

    return forward(p, &leg);
}

INLINE enum verdict ingress(const struct packet *p)
{
    CHECK(check_form(p));
    if (p->apna->dst_aid != p->settings->aid)
        return WRONG_DESTINATION_AID;
    if (p->apna->src_aid == p->settings->aid)
        return WRONG_SOURCE_AID;
    CHECK(check_type(p, ALL & ~ONLY(CTRL)));
    CHECK(check_time(p, p->settings->ingress_window));
    CHECK(check_hop_tag(p));
    CHECK(check_not_replayed(p));
    return deliver(p, 0);
}
