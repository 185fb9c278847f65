/* Handing dropped packets to user space. */
#pragma once
#include "parse.h"
#include "verdict.h"

#define SAMPLE_LENGTH  3536 /* holds the longest frame that we would forward */
#define ALWAYS_SAMPLED 32   /* on each CPU in each second; later ones ever more rarely */

struct sample {
    u32 verdict;
    u32 direction;
    u32 ifindex;
    u32 weight; /* how many drops it stands for */
    u32 length;
    u8 frame[SAMPLE_LENGTH];
};

/* What `router monitor` asks to see. It lapses by itself if that command is killed. */
struct watch {
    u64 verdicts[DIRECTIONS]; /* a bit for each */
    u32 until;
    u32 per_second; /* on each CPU */
};

BPF_ARRAY(watch, struct watch, 1);
BPF_RINGBUF_OUTPUT(watched, 256);
BPF_PERCPU_ARRAY(watched_rate, struct rate_counter, 1);

BPF_RINGBUF_OUTPUT(suspects, 256);
BPF_PERCPU_ARRAY(suspects_rate, struct rate_counter, 1);

BPF_RINGBUF_OUTPUT(strangers, 4);
BPF_PERCPU_ARRAY(strangers_rate, struct rate_counter, 1);

/* Samples are random, so that a flood at the start of each second hides nothing that follows it. */
INLINE u32 weight_if_sampled(struct rate_counter *rate, u32 now)
{
    u32 count = rate ? count_event(rate, now) : 0;

    if (!count || bpf_get_prandom_u32() % count >= ALWAYS_SAMPLED)
        return 0;
    return count > ALWAYS_SAMPLED ? count / ALWAYS_SAMPLED : 1;
}

INLINE void fill_sample(struct sample *sample, struct xdp_md *ctx, enum direction direction,
                        enum verdict verdict, u32 weight)
{
    u64 length = bpf_xdp_get_buff_len(ctx);

    sample->verdict = verdict;
    sample->direction = direction;
    sample->ifindex = ctx->ingress_ifindex;
    sample->weight = weight;
    sample->length = length;
    if (length > SAMPLE_LENGTH)
        length = SAMPLE_LENGTH;

    /* Linux 6.1's verifier learns nothing from `length != 0`, so one bound covers both ends. */
    u64 last = length - 1;

    OPAQUE(last); /* or the compiler drops the check that the verifier wants */
    if (last >= SAMPLE_LENGTH || bpf_xdp_load_bytes(ctx, 0, sample->frame, last + 1))
        sample->length = 0;
}

/* The daemon looks for whoever is guessing tags, and for peers whose clock differs from ours. */
INLINE void report_suspect(struct xdp_md *ctx, enum direction direction, enum verdict verdict,
                           u32 now)
{
    u32 first = 0;
    u32 weight = weight_if_sampled(suspects_rate.lookup(&first), now);

    if (!weight)
        return;

    struct sample *sample = suspects.ringbuf_reserve(sizeof(*sample));

    if (sample) {
        fill_sample(sample, ctx, direction, verdict, weight);
        suspects.ringbuf_submit(sample, 0);
    }
}

/* The daemon may look up an AS that it does not know, or whose keys have changed. Anyone can have
 * written that AID. */
INLINE void report_stranger(__be32 aid, u32 now)
{
    u32 first = 0;

    if (weight_if_sampled(strangers_rate.lookup(&first), now))
        strangers.ringbuf_output(&aid, sizeof(aid), 0);
}

INLINE void show_if_watched(const struct packet *p, enum direction direction, enum verdict verdict)
{
    u32 first = 0;
    const struct watch *wanted = watch.lookup(&first);
    struct rate_counter *rate = watched_rate.lookup(&first);

    if (!wanted || !rate || !(wanted->verdicts[direction] >> verdict & 1))
        return;
    if (has_passed(wanted->until, p->now) || count_event(rate, p->now) > wanted->per_second)
        return;

    struct sample *sample = watched.ringbuf_reserve(sizeof(*sample));

    if (sample) {
        fill_sample(sample, p->ctx, direction, verdict, 1);
        watched.ringbuf_submit(sample, 0);
    }
}

/* The one exit of every APNA packet. */
INLINE int finish(const struct packet *p, enum direction direction, enum verdict verdict)
{
    count_verdict(direction, verdict, p->length);
    if (verdict == FORWARDED)
        return XDP_REDIRECT;
    if (verdict == BAD_EPHID || (verdict == STALE_TIME && direction == INGRESS))
        report_suspect(p->ctx, direction, verdict, p->now);
    show_if_watched(p, direction, verdict);
    return XDP_DROP;
}
