/* Asking the daemon to send an ICMP error, about a packet that has proved its sender. */
#pragma once
#include "parse.h"
#include "wire.h"

#define ERROR_LENGTH             152  /* a shorter packet gets none, so that none amplifies */
#define ICMP_REQUESTS_PER_SECOND 1000 /* on each CPU */
#define NOTICES_PER_SECOND       500 /* of lasting blocks, on all CPUs together and besides those */
#define IS_BLOCKED_CALL          1   /* the parameter of an UNREACHABLE */

enum icmp_type { APNA_ICMP_UNREACHABLE = 0x0301, APNA_ICMP_TOO_BIG = 0x0304 };

struct icmp_request {
    u32 type;
    u32 parameter;
    struct apna header;
};

BPF_RINGBUF_OUTPUT(icmp_requests, 64);
BPF_PERCPU_ARRAY(icmp_rate, struct rate_counter, 1);
BPF_ARRAY(notice_rate, struct rate_counter, 1);

INLINE bool is_icmp_of_type(const struct packet *p, u8 type)
{
    if (p->apna->type != ICMP)
        return false;

    struct walk walk = walk_from(p, sizeof(*p->apna));

    return step(p, &walk, 1) && *(const u8 *)walk.bytes == type;
}

INLINE bool is_too_short_for_error(const struct packet *p)
{
    return bpf_ntohs(p->apna->length) < ERROR_LENGTH;
}

INLINE void request_error(const struct packet *p, enum icmp_type type, u32 parameter)
{
    struct icmp_request *request = icmp_requests.ringbuf_reserve(sizeof(*request));

    if (request) {
        *request = (struct icmp_request){type, parameter, *p->apna};
        icmp_requests.ringbuf_submit(request, 0);
    }
}

INLINE void icmp_notify(const struct packet *p, enum icmp_type type, u32 parameter)
{
    u32 first = 0;
    struct rate_counter *rate = icmp_rate.lookup(&first);

    if (!rate || is_too_short_for_error(p))
        return;
    if (p->apna->type == ICMP && !is_icmp_of_type(p, APNA_ECHO_REQUEST))
        return;
    if (count_event(rate, p->now) > ICMP_REQUESTS_PER_SECOND)
        return;
    request_error(p, type, parameter);
}

/* However many calls are refused, other errors keep their budget and most of the ring. */
INLINE void notify_of_block(const struct packet *p)
{
    u32 first = 0;
    struct rate_counter *rate = notice_rate.lookup(&first);

    if (!rate || is_too_short_for_error(p))
        return;
    if (count_event(rate, p->now) <= NOTICES_PER_SECOND)
        request_error(p, APNA_ICMP_UNREACHABLE, IS_BLOCKED_CALL);
}
