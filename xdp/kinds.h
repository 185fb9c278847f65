/* Which types of packet each kind of EphID may send and receive. */
#pragma once
#include "ephid.h"
#include "wire.h"

#define ONLY(type) (1 << (type))
#define ALL        (~0)

/* Types that we do not know count as DATA or INIT, so new ones need no upgrade here. */
INLINE u32 type_bit(u8 type)
{
    if (type >= INIT && type <= CTRL)
        return ONLY(type);
    return type < 128 ? ONLY(DATA) : ONLY(INIT);
}

INLINE u32 types_sent_by(u32 kind)
{
    switch (kind) {
    case KIND_CONTROL:
        return ONLY(CTRL);
    case KIND_DATA:
        return ALL & ~ONLY(CTRL) & ~ONLY(DATA_OT);
    case KIND_SERVE:
        return ALL & ~ONLY(INIT) & ~ONLY(CTRL) & ~ONLY(DATA_OT);
    case KIND_SERVICE:
        return ALL & ~ONLY(DATA_OT);
    case KIND_ONETIME:
        return ONLY(DATA_OT);
    default:
        return 0;
    }
}

/* `sender` is 0 for a packet from outside, whose EphID we cannot read. */
INLINE u32 types_received_by(u32 kind, u32 sender)
{
    switch (kind) {
    case KIND_CONTROL:
        return sender == KIND_SERVICE ? ONLY(CTRL) : 0;
    case KIND_DATA:
        return ALL & ~ONLY(CTRL);
    case KIND_RECEIVE:
        return ONLY(INIT) | ONLY(ICMP);
    case KIND_SERVE:
        return ALL & ~ONLY(INIT) & ~ONLY(CTRL);
    case KIND_SERVICE:
        return ALL;
    case KIND_ONETIME:
        return ONLY(DATA_OT) | ONLY(ICMP);
    default:
        return 0;
    }
}

INLINE enum verdict check_type(const struct packet *p, u32 allowed)
{
    return type_bit(p->apna->type) & allowed ? OK : WRONG_KIND;
}
