/* The APNA border router.
 *
 * A packet's side comes from its device and its VLAN, so nothing else in it can choose its
 * direction. What is not for the router goes on to Linux untouched: without a hop tag, no AS and no
 * host accepts it as APNA. */
#include "census.h"
#include "egress.h"
#include "ingress.h"
#include "losses.h"
#include "parse.h"
#include "ports.h"
#include "route.h"
#include "sample.h"

INLINE enum verdict check_and_forward(struct packet *p, const struct outer *outer,
                                      enum direction direction)
{
    u32 first = 0;
    struct encap *encap = chosen_encap.lookup(&first);

    if (!encap)
        return INTERNAL_ERROR;
    CHECK(unwrap(p, outer));
    CHECK(check_in_sync(p));
    CHECK(direction == EGRESS ? egress(p, outer, encap) : ingress(p, encap));
    if (direction == INGRESS && SELDOM(p->settings->census_until[OF_PEERS]))
        count_peer(p, p->apna->src_aid, INGRESS);
    return forward(p, encap);
}

/* On a port that faces both ways, the address has to decide. Choosing one gains a sender nothing:
 * one way needs a host's key, and the other an AS's. */
int apna_router(struct xdp_md *ctx)
{
    struct packet p;
    struct outer outer;
    enum direction direction;

    if (!recognise(ctx, &p, &outer))
        return XDP_PASS;

    enum side side = side_of(ctx->ingress_ifindex, outer.vlans);

    if (faces(side, INSIDE) && is_for_our(INSIDE, &p, &outer))
        direction = EGRESS;
    else if (faces(side, OUTSIDE) && is_for_our(OUTSIDE, &p, &outer))
        direction = INGRESS;
    else if (side == OUTSIDE && !is_in_transit(&p, &outer))
        return finish(&p, INGRESS, BYPASS); /* it could unmask a host by provoking an answer */
    else if (side == UNKNOWN_VLAN && is_for_our(INSIDE, &p, &outer))
        return finish(&p, EGRESS, VLAN_TAGGED);
    else if (side == UNKNOWN_VLAN && (is_for_our(OUTSIDE, &p, &outer) || outer.vlans == DISGUISED))
        return finish(&p, INGRESS, VLAN_TAGGED);
    else
        return XDP_PASS;
    return finish(&p, direction, check_and_forward(&p, &outer, direction));
}

/* It runs in generic mode at the end of the relay, from where Linux can send by any device. */
int apna_relay(struct xdp_md *ctx)
{
    void *cursor = (void *)(long)ctx->data;
    const struct relay_header *header = take(&cursor, (void *)(long)ctx->data_end, sizeof(*header));

    if (!header || header->type != bpf_htons(ETHERTYPE_RELAY))
        return XDP_DROP;

    u32 ifindex = header->ifindex;

    return bpf_xdp_adjust_head(ctx, sizeof(*header)) ? XDP_DROP : bpf_redirect(ifindex, 0);
}

/* The daemon runs this on a question, to learn where the router would send a packet. */
int apna_probe(struct xdp_md *ctx)
{
    void *cursor = (void *)(long)ctx->data;
    struct probe *probe = take(&cursor, (void *)(long)ctx->data_end, sizeof(*probe));
    u32 first = 0;
    struct packet p = {ctx, .settings = settings.lookup(&first)};

    if (!probe || !p.settings)
        return XDP_ABORTED;
    answer_probe(&p, probe);
    return XDP_PASS;
}
