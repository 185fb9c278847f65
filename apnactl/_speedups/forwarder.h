/* `Forwarder` of dataplane/forwarder.py. Its two directions are in send.h and receive.h. */
#pragma once
#include "receive.h"
#include "send.h"

typedef struct {
    PyObject ob_base;
    Link *link;
    struct table outgoing, incoming, sessions;
    struct sender *sender;
    struct receiver *receiver;
    struct inbox *inbox;
} Forwarder;

static struct key outgoing_key_of(const FlowEntry *flow)
{
    u8 ports[4];

    write_number(ports, 4, (u32)flow->port << 16 | flow->peer_port);
    return outgoing_key(flow->protocol, flow->addresses, flow->address_size, ports);
}

static struct key incoming_key_of(const FlowEntry *flow)
{
    u8 ports[4];

    write_number(ports, 4, (u32)flow->peer_port << 16 | flow->wire_port);
    return incoming_key(flow->connection_id, flow->protocol, ports);
}

/* The key of the peer's packets, which have our header's addresses the other way round. */
static struct key session_key_of(const SessionKeys *session)
{
    const u8 *ours = session->header;
    u8 theirs[FRAMES_AT];

    memcpy(mempcpy(theirs + AT(src_aid), ours + AT(dst_aid), 4), ours + AT(src_aid), 4);
    memcpy(mempcpy(theirs + AT(src_ephid), ours + AT(dst_ephid), 16), ours + AT(src_ephid), 16);
    write_number(theirs + APNA_HEADER, 4, session->local_index);
    return session_key(theirs);
}

static int forwarder_init(Forwarder *self, PyObject *arguments)
{
    Link *link;

    if (!PyArg_ParseTuple(arguments, "O!", &Link_type, &link) ||
        !require(!self->sender, "a forwarder is made only once"))
        return -1;
    if (!(self->sender = calloc(1, sizeof(*self->sender))) ||
        !(self->receiver = calloc(1, sizeof(*self->receiver))) || !(self->inbox = new_inbox())) {
        PyErr_NoMemory();
        return -1;
    }
    HOLD(self->link, link);
    self->sender->link = self->receiver->link = link;
    self->sender->flows = &self->outgoing;
    self->receiver->flows = &self->incoming;
    self->receiver->sessions = &self->sessions;
    return 0;
}

static void forwarder_free(Forwarder *self)
{
    table_clear(&self->outgoing);
    table_clear(&self->incoming);
    table_clear(&self->sessions);
    free(self->sender);
    free(self->receiver);
    free(self->inbox);
    Py_XDECREF(self->link);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *forwarder_add_flow(Forwarder *self, PyObject *arguments)
{
    FlowEntry *flow;

    if (!PyArg_ParseTuple(arguments, "O!", &FlowEntry_type, &flow) ||
        !require(flow->protocol, "the flow has no protocol") ||
        !table_put(&self->outgoing, outgoing_key_of(flow), flow) ||
        !table_put(&self->incoming, incoming_key_of(flow), flow))
        return NULL;
    Py_RETURN_NONE;
}

static PyObject *forwarder_remove_flow(Forwarder *self, PyObject *arguments)
{
    FlowEntry *flow;

    if (!PyArg_ParseTuple(arguments, "O!", &FlowEntry_type, &flow))
        return NULL;
    table_remove(&self->outgoing, outgoing_key_of(flow));
    table_remove(&self->incoming, incoming_key_of(flow));
    Py_RETURN_NONE;
}

static PyObject *forwarder_add_session(Forwarder *self, PyObject *arguments)
{
    SessionKeys *session;

    if (!PyArg_ParseTuple(arguments, "O&", as_session, &session) ||
        !table_put(&self->sessions, session_key_of(session), session))
        return NULL;
    Py_RETURN_NONE;
}

static PyObject *forwarder_remove_session(Forwarder *self, PyObject *arguments)
{
    SessionKeys *session;

    if (!PyArg_ParseTuple(arguments, "O&", as_session, &session))
        return NULL;
    table_remove(&self->sessions, session_key_of(session));
    Py_RETURN_NONE;
}

static PyObject *forwarder_send(Forwarder *self, PyObject *arguments)
{
    double monotonic;
    int tun;

    if (!PyArg_ParseTuple(arguments, "id", &tun, &monotonic) ||
        !require(self->link, "the forwarder has no link"))
        return NULL;
    PyThreadState *thread = PyEval_SaveThread();
    ssize_t punted = send_from_tun(self->sender, tun, monotonic);

    PyEval_RestoreThread(thread);
    if (punted >= 0)
        return new_bytes(self->sender->read, punted);
    errno = -punted;
    return PyErr_SetFromErrno(PyExc_OSError);
}

static PyObject *forwarder_receive(Forwarder *self, PyObject *arguments)
{
    struct receiver *receiver = self->receiver;
    int fd, is_raw;

    if (!require(self->link, "the forwarder has no link") ||
        !PyArg_ParseTuple(arguments, "ip(iH)d", &fd, &is_raw, &receiver->tun, &receiver->mtu,
                          &receiver->monotonic))
        return NULL;
    PyThreadState *thread = PyEval_SaveThread();

    receiver->delivered = 0;
    read_datagrams(self->inbox, fd, is_raw, receive_datagram, receiver);
    write_to_tun(receiver);
    PyEval_RestoreThread(thread);
    return Py_BuildValue("iN", receiver->delivered, punted_datagrams(self->inbox));
}

static PyObject *forwarder_take_unwritten(Forwarder *self, PyObject *arguments)
{
    if (!require(self->link, "the forwarder has no link"))
        return NULL;
    size_t count = self->receiver->unwritten;

    self->receiver->unwritten = 0;
    return PyLong_FromSize_t(count);
}

static PyMethodDef forwarder_methods[] = {
    METHOD(forwarder, add_flow),       METHOD(forwarder, remove_flow),
    METHOD(forwarder, add_session),    METHOD(forwarder, remove_session),
    METHOD(forwarder, send),           METHOD(forwarder, receive),
    METHOD(forwarder, take_unwritten), {0},
};

CLASS(Forwarder, forwarder_init, .tp_dealloc = (destructor)forwarder_free,
      .tp_methods = forwarder_methods);
