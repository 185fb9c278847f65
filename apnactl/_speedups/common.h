/* Helpers that pass bytes and lists between Python and C. */
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <arpa/inet.h>
#include <linux/types.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the speedups need a little-endian machine; others use the Python code"
#endif

/* What the router's headers expect of the kernel's. */
typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int32_t s32;

#include <wire.h>

#define AT(field)   offsetof(struct apna, field)
#define APNA_HEADER sizeof(struct apna)

struct bytes {
    u8 *data;
    size_t size;
};

static struct bytes bytes_of(PyObject *object)
{
    return (struct bytes){(u8 *)PyBytes_AS_STRING(object), PyBytes_GET_SIZE(object)};
}

static struct bytes after(struct bytes bytes, size_t skipped)
{
    return (struct bytes){bytes.data + skipped, bytes.size - skipped};
}

static struct bytes item(PyObject *list, Py_ssize_t at)
{
    return bytes_of(PyList_GET_ITEM(list, at));
}

/* A converter for PyArg_ParseTuple, after which `item` is safe. */
static int list_of_bytes(PyObject *object, PyObject **list)
{
    bool fits = PyList_CheckExact(object);

    for (Py_ssize_t at = 0; fits && at < PyList_GET_SIZE(object); at++)
        fits = PyBytes_Check(PyList_GET_ITEM(object, at));
    if (!fits)
        PyErr_SetString(PyExc_TypeError, "a list of bytes is required");
    *list = object;
    return fits;
}

/* Takes over `value`, which may be the NULL of a call that failed. The list then keeps it alive. */
static PyObject *append(PyObject *list, PyObject *value)
{
    bool added = list && value && PyList_Append(list, value) == 0;

    Py_XDECREF(value);
    return added ? value : NULL;
}

/* Appends `head` and `tail` as one. Returns where the caller may still write, or NULL. */
static u8 *append_concat(PyObject *list, struct bytes head, struct bytes tail)
{
    PyObject *both = append(list, PyBytes_FromStringAndSize(NULL, head.size + tail.size));

    if (!both)
        return NULL;
    memcpy(bytes_of(both).data, head.data, head.size);
    memcpy(bytes_of(both).data + head.size, tail.data, tail.size);
    return bytes_of(both).data;
}

static PyObject *unless_failed(PyObject *result)
{
    if (PyErr_Occurred())
        Py_CLEAR(result);
    return result;
}

static PyObject *refuse(const char *why)
{
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

static bool agree(struct bytes a, struct bytes b, size_t from, size_t to)
{
    return !memcmp(a.data + from, b.data + from, to - from);
}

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
