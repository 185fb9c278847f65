/* The windows of transport/replay.py, as the ring of words that RFC 6479 describes. */
#pragma once
#include "common.h"

enum { REPLAY_WINDOW = 2048, RING_WORDS = REPLAY_WINDOW / 64 + 1 };

struct window {
    s64 highest;
    u64 ring[RING_WORDS];
};

static bool is_fresh(const struct window *window, s64 n)
{
    if (n < 0 || n <= window->highest - REPLAY_WINDOW)
        return false;
    return n > window->highest || !(window->ring[n / 64 % RING_WORDS] >> n % 64 & 1);
}

/* `n` must be fresh. */
static void record(struct window *window, s64 n)
{
    s64 first_new_word = Py_MAX(window->highest / 64 + 1, n / 64 - RING_WORDS + 1);

    for (s64 word = first_new_word; word <= n / 64; word++)
        window->ring[word % RING_WORDS] = 0;
    window->ring[n / 64 % RING_WORDS] |= 1ULL << n % 64;
    window->highest = Py_MAX(window->highest, n);
}

static s64 unwrapped(const struct window *window, u32 counter)
{
    if (window->highest < 0)
        return counter + (1LL << 32);
    return (u64)window->highest + (s32)(counter - (u32)window->highest);
}

typedef struct {
    PyObject ob_base;
    struct window window;
} CounterWindow;

static int window_init(CounterWindow *self, PyObject *arguments)
{
    self->window = (struct window){.highest = -1};
    return 0;
}

static PyObject *window_accept_counter(CounterWindow *self, PyObject *arguments)
{
    u32 counter;

    if (!PyArg_ParseTuple(arguments, "I", &counter))
        return NULL;
    s64 n = unwrapped(&self->window, counter);

    if (!is_fresh(&self->window, n))
        Py_RETURN_FALSE;
    record(&self->window, n);
    Py_RETURN_TRUE;
}

CLASS(CounterWindow, window_init,
      .tp_methods = (PyMethodDef[]){METHOD(window, accept_counter), {0}});
