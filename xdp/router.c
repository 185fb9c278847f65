/* The APNA border router.
 *
 * A port's side decides which of these programs it runs, so nothing in a packet can choose its
 * direction. What is not for the router goes on to Linux untouched: without a hop tag, no AS and no
 * host accepts it as APNA. */
#include "egress.h"
#include "ingress.h"
#include "parse.h"
#include "route.h"
#include "sample.h"

INLINE int from_outside(const struct packet *p)
{
    bool is_for_us = p->ip->destination == p->settings->aid;

    if (!is_for_us && is_in_transit(p))
        return XDP_PASS;
    /* Sent straight to a host, it could unmask that host by provoking an answer. */
    return finish(p, INGRESS, is_for_us ? ingress(p) : BYPASS);
}

int apna_inside(struct xdp_md *ctx)
{
    struct packet p;

    if (!recognise(ctx, &p) || p.ip->destination != p.settings->inside_address)
        return XDP_PASS;
    return finish(&p, EGRESS, egress(&p));
}

int apna_outside(struct xdp_md *ctx)
{
    struct packet p;

    return recognise(ctx, &p) ? from_outside(&p) : XDP_PASS;
}

#if HAS_SHARED_PORT
/* On a port that faces both ways, the address has to decide. Choosing one gains a sender nothing:
 * one way needs a host's key, and the other an AS's. */
int apna_both(struct xdp_md *ctx)
{
    struct packet p;

    if (!recognise(ctx, &p))
        return XDP_PASS;
    if (p.ip->destination == p.settings->inside_address)
        return finish(&p, EGRESS, egress(&p));
    return p.ip->destination == p.settings->aid ? from_outside(&p) : XDP_PASS;
}
#endif
