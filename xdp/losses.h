/* Counting the frames that passed every check, but that a driver would not send.
 *
 * XDP never learns what became of a redirect. Tracepoints do, on the same CPU and before it leaves
 * the receive queue. They fire for every XDP program of the machine, in any namespace, so ours are
 * told by their ids. They give neither direction nor length, so both are taken from what this CPU
 * has just forwarded. */
#pragma once
#include "compiler.h"
#include "verdict.h"

#define MAX_LOSING_DEVICES 256

/* Our programs, and the offsets of some of the kernel's fields, which the daemon finds in BTF. */
struct tracing {
    u32 router_id;
    u32 relay_id;
    u32 device_ifindex;
    u32 device_program; /* the one that runs in native mode */
    u32 program_aux;
    u32 aux_id;
};

struct device_loss {
    u64 frames;
    u64 error; /* the latest errno, or 0 for a full queue */
};

struct batch {
    struct counter total[DIRECTIONS]; /* forwarded on this CPU up to the batch's end */
    struct counter own[DIRECTIONS];
};

BPF_ARRAY(tracing, struct tracing, 1);
BPF_PERCPU_ARRAY(last_batch, struct batch, 1);
BPF_TABLE("lru_hash", u32, struct device_loss, device_losses, MAX_LOSING_DEVICES);

INLINE u64 read_kernel(u64 object, u32 offset, u32 size)
{
    u64 value = 0;

    bpf_probe_read_kernel(&value, size, (void *)(object + offset));
    return value;
}

INLINE const struct tracing *traced(void)
{
    u32 first = 0;

    return tracing.lookup(&first);
}

INLINE bool is_our_program(const struct tracing *at, u64 program)
{
    u64 aux = read_kernel(program, at->program_aux, sizeof(void *));
    u32 id = read_kernel(aux, at->aux_id, sizeof(u32));

    return id && (id == at->router_id || id == at->relay_id);
}

/* Returns what this CPU forwarded since the last event. A batch that leaves by several devices
 * causes an event for each, so it stands until there is another. */
INLINE const struct batch *end_batch(void)
{
    u32 first = 0;
    struct batch *batch = last_batch.lookup(&first);
    const struct counter *out = counter_of(EGRESS, FORWARDED), *in = counter_of(INGRESS, FORWARDED);

    if (!batch || !out || !in)
        return NULL;
    if (out->packets == batch->total[EGRESS].packets &&
        in->packets == batch->total[INGRESS].packets)
        return batch;
#pragma unroll
    for (int direction = 0; direction < DIRECTIONS; direction++) {
        struct counter now = direction == EGRESS ? *out : *in, then = batch->total[direction];

        batch->own[direction] =
            (struct counter){now.packets - then.packets, now.bytes - then.bytes};
        batch->total[direction] = now;
    }
    return batch;
}

INLINE void count_lost(const struct batch *batch, enum direction direction, u64 frames)
{
    const struct counter *own = &batch->own[direction];
    struct counter *lost = counter_of(direction, LOST);

    if (lost && own->packets) {
        lost->packets += frames;
        lost->bytes += frames * own->bytes / own->packets;
    }
}

INLINE void lose(u32 ifindex, u32 frames, int error)
{
    const struct batch *batch = end_batch();
    u64 all = batch ? batch->own[EGRESS].packets + batch->own[INGRESS].packets : 0;

    if (!batch || !all)
        return;

    /* Rounded at random, or single frames would always go to the busier direction. */
    u64 egress = (frames * batch->own[EGRESS].packets + bpf_get_prandom_u32() % all) / all;

    count_lost(batch, EGRESS, egress);
    count_lost(batch, INGRESS, frames - egress);

    struct device_loss none = {}, *loss = device_losses.lookup_or_try_init(&ifindex, &none);

    if (loss) {
        __sync_fetch_and_add(&loss->frames, frames);
        loss->error = error < 0 ? -error : 0;
    }
}

/* At xdp_devmap_xmit(from, to, sent, dropped, error), when a driver was given up to 16 frames. */
int apna_on_xmit(struct bpf_raw_tracepoint_args *ctx)
{
    u64 from = ctx->args[0], to = ctx->args[1];
    int dropped = ctx->args[3], error = ctx->args[4];

    if (dropped <= 0) {
        end_batch();
        return 0;
    }

    const struct tracing *at = traced();

    if (at && is_our_program(at, read_kernel(from, at->device_program, sizeof(void *))))
        lose(read_kernel(to, at->device_ifindex, sizeof(u32)), dropped, error);
    return 0;
}

/* At xdp_redirect_err(from, program, _, error, _, _, to), when Linux itself refused a frame. */
int apna_on_refusal(struct bpf_raw_tracepoint_args *ctx)
{
    u64 program = ctx->args[1];
    int error = ctx->args[3], to = ctx->args[6];
    const struct tracing *at = traced();

    if (at && is_our_program(at, program))
        lose(to, 1, error);
    return 0;
}

/* At xdp_exception(device, program, action). Generic mode reports a full queue as a failed XDP_TX.
 * Drivers also report a failed XDP_REDIRECT here, which is counted above. */
int apna_on_failure(struct bpf_raw_tracepoint_args *ctx)
{
    u64 to = ctx->args[0], program = ctx->args[1];
    u32 action = ctx->args[2];
    const struct tracing *at = traced();

    if (action == XDP_TX && at && is_our_program(at, program))
        lose(read_kernel(to, at->device_ifindex, sizeof(u32)), 1, 0);
    return 0;
}
