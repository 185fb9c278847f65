/* What all parts share: byte strings, numbers in network order, and the glue to Python. */
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <arpa/inet.h>
#include <linux/types.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <structmember.h>

/* The router's headers use the kernel's names for integers. */
typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int32_t s32;
typedef int64_t s64;

#include <wire.h>

/* Packets lie at any offset in a batch. */
typedef u32 any_u32 __attribute__((aligned(1), may_alias));
typedef u64 any_u64 __attribute__((aligned(1), may_alias));

/* Linux takes the size of the whole union for an address of either family. */
union socket_address {
    sa_family_t family;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

/* The ports may differ. */
static inline bool is_same_host(const union socket_address *a, const union socket_address *b)
{
    if (a->family != b->family)
        return false;
    return a->family == AF_INET6 ? IN6_ARE_ADDR_EQUAL(&a->v6.sin6_addr, &b->v6.sin6_addr)
                                 : a->v4.sin_addr.s_addr == b->v4.sin_addr.s_addr;
}

#define AT(field)   offsetof(struct apna, field)
#define APNA_HEADER sizeof(struct apna)
#define MAX_SIZE    0xffff

/* For the loops that touch every byte. The loader picks the version that the CPU can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_ADDRESS__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

#define MEMBER(type, name, kind) {#name, kind, offsetof(type, name)}
#define METHOD(prefix, name)     {#name, (PyCFunction)prefix##_##name, METH_VARARGS}
#define CLASS(type, init, ...)                                                                     \
    static PyTypeObject type##_type = {PyVarObject_HEAD_INIT(NULL, 0).tp_name = "_native." #type,  \
                                       .tp_basicsize = sizeof(type),                               \
                                       .tp_flags = Py_TPFLAGS_BASETYPE,                            \
                                       .tp_new = PyType_GenericNew,                                \
                                       .tp_init = (initproc)init,                                  \
                                       __VA_ARGS__}

struct bytes {
    u8 *data;
    size_t size;
};

static struct bytes bytes_of(PyObject *object)
{
    return (struct bytes){(u8 *)PyBytes_AS_STRING(object), PyBytes_GET_SIZE(object)};
}

static PyObject *new_bytes(const u8 *data, size_t size)
{
    return PyBytes_FromStringAndSize((const char *)data, size);
}

static struct bytes after(struct bytes bytes, size_t skipped)
{
    return (struct bytes){bytes.data + skipped, bytes.size - skipped};
}

static struct bytes item(PyObject *list, Py_ssize_t at)
{
    return bytes_of(PyList_GET_ITEM(list, at));
}

/* Raises ValueError unless the condition holds, and returns the condition. */
static bool require(bool condition, const char *otherwise)
{
    if (!condition)
        PyErr_SetString(PyExc_ValueError, otherwise);
    return condition;
}

/* A converter for PyArg_ParseTuple, to bytes that fit in a datagram. */
static int as_bytes(PyObject *object, struct bytes *bytes)
{
    if (!require(PyBytes_Check(object) && PyBytes_GET_SIZE(object) <= MAX_SIZE,
                 "at most 65535 bytes are required"))
        return false;
    *bytes = bytes_of(object);
    return true;
}

/* A converter for PyArg_ParseTuple, after which `item` is safe. */
static int as_list(PyObject *object, PyObject **list)
{
    struct bytes bytes;

    if (!require(PyList_CheckExact(object), "a list is required"))
        return false;
    for (Py_ssize_t at = 0; at < PyList_GET_SIZE(object); at++)
        if (!as_bytes(PyList_GET_ITEM(object, at), &bytes))
            return false;
    *list = object;
    return true;
}

static bool copy_exactly(void *to, size_t size, struct bytes from)
{
    return require(from.size == size, "a key or a header has the wrong size") &&
           memcpy(to, from.data, size);
}

/* Takes over `value`, which may be NULL after a failed call. On failure the list is released. */
static void append(PyObject **list, PyObject *value)
{
    if (!*list || !value || PyList_Append(*list, value))
        Py_CLEAR(*list);
    Py_XDECREF(value);
}

#define HOLD(field, object) Py_XSETREF(field, (void *)Py_NewRef(object))

static u64 read_number(const u8 *at, int size)
{
    u64 number = 0;

    while (size--)
        number = number << 8 | *at++;
    return number;
}

static void write_number(u8 *at, int size, u64 number)
{
    for (; size--; number >>= 8)
        at[size] = number;
}
