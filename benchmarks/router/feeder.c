/* Makes one frame into a stream of different packets, by writing prepared headers over it each time
 * that it comes back from the router. The time that this takes is counted as the router's. */

struct headers {
    u64 words[HEADER_WORDS];
};

struct progress {
    u64 frames, warm_up;
    u64 next;
    u64 started, ended; /* the clock at the first frame after the warm-up, and at the last one */
    u32 length;
    u32 entrance, exit; /* for the programs on links */
    u32 is_mixed;       /* whether each frame has the length that its IP header says */
};

BPF_ARRAY(prepared, struct headers, MAX_FRAMES);
BPF_ARRAY(progress, struct progress, 1);
BPF_PROG_ARRAY(router, 1);

static inline struct progress *so_far(void)
{
    u32 first = 0;

    return progress.lookup(&first);
}

static inline bool write_next(struct xdp_md *ctx, struct progress *run)
{
    u32 index = run->next++;
    struct headers *headers = prepared.lookup(&index);

    if (!headers || index >= run->frames)
        return false;
    if (run->is_mixed) /* which fills a longer frame with zeros */
        bpf_xdp_adjust_tail(ctx, 14 + bpf_ntohs(headers->words[2]) - (ctx->data_end - ctx->data));

    struct headers *frame = (void *)(long)ctx->data;

    if ((void *)(frame + 1) > (void *)(long)ctx->data_end)
        return false;
    if (index == run->warm_up)
        run->started = bpf_ktime_get_ns();
    if (index == run->frames - 1)
        run->ended = bpf_ktime_get_ns();
    *frame = *headers;
    return true;
}

/* For BPF_PROG_TEST_RUN, each of whose repeats gets the frame as the router left it. */
int feed(struct xdp_md *ctx)
{
    struct progress *run = so_far();

    if (run && write_next(ctx, run))
        router.call(ctx, 0);
    return XDP_ABORTED;
}

/* At the far end of the link by which frames leave, until the prepared ones are used up. */
int circulate(struct xdp_md *ctx)
{
    struct progress *run = so_far();

    if (!run || ctx->data_end - ctx->data != run->length || !write_next(ctx, run))
        return XDP_DROP;
    return bpf_redirect(run->entrance, 0);
}

/* Puts frames into that loop, all before the first of them can move. */
int seed(struct __sk_buff *skb)
{
    struct progress *run = so_far();

    for (int i = 0; run && i < IN_FLIGHT; i++)
        bpf_clone_redirect(skb, run->exit, 0);
    return 0;
}

/* The two that stand in for the router as baselines. */
int pass_to_linux(struct xdp_md *ctx)
{
    return XDP_PASS;
}

int redirect(struct xdp_md *ctx)
{
    struct progress *run = so_far();

    return run ? bpf_redirect(run->exit, 0) : XDP_ABORTED;
}
