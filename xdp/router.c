/* The APNA border router.
 *
 * A port's side decides which of these two programs it runs, so nothing in a packet can choose
 * its direction. What is not for the router goes on to Linux untouched: without a hop tag, no AS
 * and no host accepts it as APNA. */
#include "egress.h"
#include "ingress.h"
#include "parse.h"
#include "route.h"
#include "sample.h"

int apna_inside(struct xdp_md *ctx)
{
    struct packet p;

    if (!recognise(ctx, &p) || p.ip->destination != p.settings->inside_address)
        return XDP_PASS;
    return conclude(&p, EGRESS, egress(&p));
}

int apna_outside(struct xdp_md *ctx)
{
    struct packet p;

    if (!recognise(ctx, &p))
        return XDP_PASS;

    bool is_for_us = p.ip->destination == p.settings->aid;

    if (!is_for_us && is_in_transit(&p))
        return XDP_PASS;
    /* Sent straight to a host, it could unmask that host by provoking an answer. */
    return conclude(&p, INGRESS, is_for_us ? ingress(&p) : BYPASS);
}
