/* The extension module. Each function behaves exactly as the Python function of its name. */
#include "batches.h"
#include "datagrams.h"
#include "fast_path.h"
#include "gso.h"
#include "mac.h"
#include "nat.h"

#define SPEEDUP(name) {#name, name, METH_VARARGS}

static PyMethodDef functions[] = {
    {"word_sum", word_sum, METH_O},
    SPEEDUP(split),
    SPEEDUP(coalesce),
    SPEEDUP(find_batches),
    SPEEDUP(rewritten),
    SPEEDUP(signed_batch),
    SPEEDUP(have_valid_macs),
    SPEEDUP(with_hop_tags),
    SPEEDUP(have_valid_hop_tags),
    SPEEDUP(fast_path_send),
    SPEEDUP(fast_path_receive),
    SPEEDUP(send_batch),
    SPEEDUP(receive_batch),
    {NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *native = PyModule_Create(&module);

    if (native && PyModule_AddIntConstant(native, "_SOURCES", SOURCES))
        Py_CLEAR(native);
    return native;
}
