/* The extension module. Each function does just what the Python function of its name does. */
#include "datagrams.h"
#include "lanes.h"
#include "offload.h"
#include "runs.h"
#include "segments.h"
#include "tags.h"

#define TWIN(name) {#name, name, METH_VARARGS}

static PyMethodDef functions[] = {
    {"word_sum", word_sum, METH_O},
    TWIN(cut),
    TWIN(join),
    TWIN(find_runs),
    TWIN(rewritten),
    TWIN(signed_run),
    TWIN(have_valid_macs),
    TWIN(with_hop_tags),
    TWIN(have_valid_hop_tags),
    TWIN(hurry_out),
    TWIN(hurry_in),
    TWIN(send_batch),
    TWIN(receive_batch),
    {NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "twins", .m_methods = functions};

PyMODINIT_FUNC PyInit_twins(void)
{
    PyObject *twins = PyModule_Create(&module);

    if (twins && PyModule_AddIntConstant(twins, "_SOURCES", SOURCES))
        Py_CLEAR(twins);
    return twins;
}
