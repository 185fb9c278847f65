/* `QueueControl` of dataplane/codel.py. */
#pragma once
#include "common.h"
#include <linux/sockios.h>
#include <sys/ioctl.h>

enum { SHORT_QUEUE = 4608, BULK_SIZE = 512 };

static const double TARGET_DELAY = 0.005, INTERVAL = 0.05, MAX_DELAY = 0.5, RATE_MEMORY = 0.2;

struct queue_control {
    int left; /* in the queue after the last batch, if it was not short */
    double left_at, drained, elapsed;
    double drop_at; /* 0 while the delay is below the target */
    int drops;
};

static int queued_bytes(int fd)
{
    int queued = 0;

    ioctl(fd, SIOCOUTQ, &queued);
    return queued;
}

/* Returns how many packets to drop from the front of a batch. */
static size_t packets_to_drop(struct queue_control *queue, int queued, size_t count, bool backs_off,
                              double now)
{
    if (queue->left && queued > SHORT_QUEUE) {
        queue->drained += Py_MAX(queue->left - queued, 0);
        queue->elapsed += now - queue->left_at;
        if (queue->elapsed > RATE_MEMORY) {
            queue->drained /= 2;
            queue->elapsed /= 2;
        }
    }
    double delay = (queued - SHORT_QUEUE) * queue->elapsed / (queue->drained + SHORT_QUEUE);

    if (delay < TARGET_DELAY) {
        queue->drop_at = queue->drops = 0;
        return 0;
    }
    if (delay > MAX_DELAY)
        return count;
    if (!backs_off || now < queue->drop_at)
        return 0;
    queue->drop_at = now + INTERVAL / sqrt(++queue->drops);
    return queue->drops > 1;
}
