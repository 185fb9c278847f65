/* Asking the daemon to send an ICMP error, about a packet that has proved its sender. */
#pragma once
#include "parse.h"
#include "wire.h"

#define ERROR_LENGTH          152  /* a shorter packet gets none, so that none amplifies */
#define COMPLAINTS_PER_SECOND 1000 /* on each CPU */

enum meaning { MEANS_UNREACHABLE = 0x0301, MEANS_TOO_BIG = 0x0304 };

struct complaint {
    u32 meaning;
    u32 parameter;
    struct apna header;
};

BPF_RINGBUF_OUTPUT(complaints, 16);
BPF_PERCPU_ARRAY(complaint_allowance, struct allowance, 1);

INLINE bool is_icmp_of_type(const struct packet *p, u8 type)
{
    const u8 *first = (const u8 *)(p->apna + 1);

    return p->apna->type == ICMP && (void *)(first + 1) <= p->end && *first == type;
}

INLINE void icmp_notify(const struct packet *p, enum meaning meaning, u32 parameter)
{
    u32 first = 0;
    struct allowance *allowance = complaint_allowance.lookup(&first);

    if (!allowance || bpf_ntohs(p->apna->length) < ERROR_LENGTH)
        return;
    if (p->apna->type == ICMP && !is_icmp_of_type(p, APNA_ECHO_REQUEST))
        return;
    if (spend(allowance, p->now) > COMPLAINTS_PER_SECOND)
        return;

    struct complaint *complaint = complaints.ringbuf_reserve(sizeof(*complaint));

    if (complaint) {
        *complaint = (struct complaint){meaning, parameter, *p->apna};
        complaints.ringbuf_submit(complaint, 0);
    }
}
