/* The extension module. Each of its names does what the Python definition of that name does. */
#include "forwarder.h"
#include "noise.h"
#include "relay.h"
#include "subkeys.h"

static PyMethodDef functions[] = {
    {"word_sum", word_sum, METH_O},
    METHOD(mac, has_valid_mac),
    METHOD(mac, has_valid_hop_tag),
    METHOD(subkeys, umac_subkeys),
    {0},
};

static PyTypeObject *classes[] = {
    &Signer_type,    &CounterWindow_type, &SessionKeys_type,    &FlowEntry_type,      &Link_type,
    &Forwarder_type, &Route_type,         &RelayForwarder_type, &SymmetricState_type,
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition);

    if (module && PyModule_AddIntConstant(module, "_SOURCES", SOURCES))
        Py_CLEAR(module);
    for (size_t at = 0; module && at < Py_ARRAY_LENGTH(classes); at++)
        if (PyModule_AddType(module, classes[at]))
            Py_CLEAR(module);
    return module;
}
