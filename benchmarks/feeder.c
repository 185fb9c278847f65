/* Makes BPF_PROG_TEST_RUN's repeats into a stream of different packets.
 *
 * Each repeat gets the frame as the router left it. This writes the next prepared headers over it
 * and hands it to the router. Its own time is counted as the router's. */

struct headers {
    u64 words[HEADER_WORDS];
};

struct progress {
    u64 next;
    u64 started, ended; /* the clock at frame WARM_UP and at the last one */
};

BPF_ARRAY(prepared, struct headers, FRAMES);
BPF_ARRAY(progress, struct progress, 1);
BPF_PROG_ARRAY(router, 1);

int feed(struct xdp_md *ctx)
{
    struct headers *frame = (void *)(long)ctx->data;
    u32 first = 0;
    struct progress *so_far = progress.lookup(&first);

    if (!so_far || (void *)(frame + 1) > (void *)(long)ctx->data_end)
        return XDP_ABORTED;

    u32 index = so_far->next++;
    struct headers *headers = prepared.lookup(&index);

    if (!headers)
        return XDP_ABORTED;
    if (index == WARM_UP)
        so_far->started = bpf_ktime_get_ns();
    if (index == FRAMES - 1)
        so_far->ended = bpf_ktime_get_ns();
    *frame = *headers;
    router.call(ctx, 0);
    return XDP_ABORTED;
}
