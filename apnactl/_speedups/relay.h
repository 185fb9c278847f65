/* `Route` and `RelayForwarder` of relay/forwarder.py. */
#pragma once
#include "inbox.h"
#include "link.h"
#include "table.h"

typedef struct {
    PyObject ob_base;
    struct key key;
    Link *client, *uplink;
    PyObject *client_mac_key;
    Signer *signer;
    CounterWindow *window;
    double not_before, until;
    u32 cursor;
    struct ephid destination; /* for which the cursor counts */
} Route;

typedef struct {
    PyObject ob_base;
    struct table routes;
    struct inbox *inbox;
    struct batch *batch;
    /* These hold for one call. */
    Link *uplink;
    double unix_time;
    int time_window, packets, bytes;
    u8 copy[MAX_SIZE + SLACK];
} RelayForwarder;

static struct key route_key(const u8 *aid, const u8 *ephid)
{
    struct key key = {0};

    memcpy(mempcpy(key.bytes, aid, 4), ephid, sizeof(struct ephid));
    return key;
}

static struct bytes relayed_copy(RelayForwarder *relay, Link *link, struct bytes packet)
{
    relay->packets++;
    relay->bytes += GRE_HEADER + packet.size;
    packet.data = memcpy(add_to_batch(relay->batch, link, packet.size), packet.data, packet.size);
    return packet;
}

static bool relay_out(void *context, struct datagram datagram)
{
    struct bytes packet = data_packet_in(datagram.gre);
    RelayForwarder *relay = context;
    const u8 *header = packet.data;

    if (!packet.size || !time_is_within(header, relay->unix_time, relay->time_window))
        return false;
    Route *route =
        table_get(&relay->routes, route_key(header + AT(src_aid), header + AT(src_ephid)));

    if (!route || relay->unix_time >= route->until ||
        !is_same_host(datagram.source, &route->client->peer) ||
        read_number(header + AT(time), 4) < route->not_before ||
        !mac_is_valid(route->client_mac_key, packet, relay->copy))
        return false;
    struct window *window = &route->window->window;
    s64 n = unwrapped(window, read_number(header + AT(ctr), 4));

    if (!is_fresh(window, n))
        return false;
    record(window, n);
    if (memcmp(&route->destination, header + AT(dst_ephid), sizeof(struct ephid))) {
        memcpy(&route->destination, header + AT(dst_ephid), sizeof(struct ephid));
        route->cursor = 0;
    }
    sign(route->signer, &route->cursor, relayed_copy(relay, route->uplink, packet),
         relay->batch->monotonic + route->uplink->clock_offset);
    return true;
}

static bool relay_in(void *context, struct datagram datagram)
{
    struct bytes packet = data_packet_in(datagram.gre);
    RelayForwarder *relay = context;
    const u8 *header = packet.data;

    if (!packet.size || !came_by(relay->uplink, header, relay->batch->monotonic))
        return false;
    Route *route =
        table_get(&relay->routes, route_key(header + AT(dst_aid), header + AT(dst_ephid)));

    if (!route || route->uplink != relay->uplink || relay->unix_time >= route->until)
        return false;
    packet = relayed_copy(relay, route->client, packet);
    FIELD64(packet.data, hop_tag) = hop_tag_of(&route->client->hop_tag_key, packet.data);
    return true;
}

static int route_init(Route *self, PyObject *arguments)
{
    PyObject *client, *uplink, *mac_key, *window;
    struct bytes ephid;
    Signer *signer;
    u8 aid[4];
    u32 number;

    if (!PyArg_ParseTuple(arguments, "(IO&)(O!O&O!)(O!O&)(dd)", &number, as_bytes, &ephid,
                          &Link_type, &client, as_mac_key, &mac_key, &CounterWindow_type, &window,
                          &Link_type, &uplink, as_signer, &signer, &self->not_before,
                          &self->until) ||
        !require(ephid.size == sizeof(struct ephid), "an EphID has 16 bytes"))
        return -1;
    write_number(aid, 4, number);
    self->key = route_key(aid, ephid.data);
    HOLD(self->client, client);
    HOLD(self->client_mac_key, mac_key);
    HOLD(self->window, window);
    HOLD(self->uplink, uplink);
    HOLD(self->signer, signer);
    return 0;
}

static void route_free(Route *self)
{
    Py_XDECREF(self->client);
    Py_XDECREF(self->client_mac_key);
    Py_XDECREF(self->window);
    Py_XDECREF(self->uplink);
    Py_XDECREF(self->signer);
    Py_TYPE(self)->tp_free(self);
}

CLASS(Route, route_init, .tp_dealloc = (destructor)route_free);

static int relay_init(RelayForwarder *self, PyObject *arguments)
{
    if (!require(!self->inbox, "a forwarder is made only once") || !(self->inbox = new_inbox()))
        return -1;
    if (!(self->batch = calloc(1, sizeof(*self->batch))))
        PyErr_NoMemory();
    return self->batch ? 0 : -1;
}

static void relay_free(RelayForwarder *self)
{
    table_clear(&self->routes);
    free(self->inbox);
    free(self->batch);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *relay_add(RelayForwarder *self, PyObject *arguments)
{
    Route *route;

    if (!PyArg_ParseTuple(arguments, "O!", &Route_type, &route) ||
        !require(route->signer, "the route leads nowhere") ||
        !table_put(&self->routes, route->key, route))
        return NULL;
    Py_RETURN_NONE;
}

static PyObject *relay_clear(RelayForwarder *self, PyObject *arguments)
{
    table_clear(&self->routes);
    Py_RETURN_NONE;
}

static PyObject *run_relay(RelayForwarder *self, int fd, bool is_raw, handler handle, double now)
{
    if (!require(self->batch, "the forwarder has no buffers"))
        return NULL;
    PyThreadState *thread = PyEval_SaveThread();

    self->packets = self->bytes = 0;
    self->batch->monotonic = now;
    self->batch->backs_off = true; /* as any router assumes, since it cannot look inside */
    read_datagrams(self->inbox, fd, is_raw, handle, self);
    flush(self->batch);
    PyEval_RestoreThread(thread);
    return Py_BuildValue("iiN", self->packets, self->bytes, punted_datagrams(self->inbox));
}

static PyObject *relay_from_clients(RelayForwarder *self, PyObject *arguments)
{
    double monotonic;
    int fd, is_raw;

    if (!PyArg_ParseTuple(arguments, "ip(dd)i", &fd, &is_raw, &monotonic, &self->unix_time,
                          &self->time_window))
        return NULL;
    return run_relay(self, fd, is_raw, relay_out, monotonic);
}

static PyObject *relay_from_uplink(RelayForwarder *self, PyObject *arguments)
{
    double monotonic;
    int fd, is_raw;

    if (!PyArg_ParseTuple(arguments, "ip(dd)O!", &fd, &is_raw, &monotonic, &self->unix_time,
                          &Link_type, &self->uplink))
        return NULL;
    return run_relay(self, fd, is_raw, relay_in, monotonic);
}

static PyMethodDef relay_methods[] = {
    METHOD(relay, add),
    METHOD(relay, clear),
    METHOD(relay, from_clients),
    METHOD(relay, from_uplink),
    {0},
};

CLASS(RelayForwarder, relay_init, .tp_dealloc = (destructor)relay_free,
      .tp_methods = relay_methods);
