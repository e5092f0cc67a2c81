/* The extension module. One binary serves every processor of its family: the module's functions
 * are the kernels with the widest instructions that this one can run, and `instructions` names
 * those. `variants` has a module like it for each set that can run, so that all can be tested. */

#include "module.h"

#if defined(__x86_64__)
#define DEFAULT_INSTRUCTIONS "SSE2"
#elif defined(__aarch64__)
#define DEFAULT_INSTRUCTIONS "NEON"
#else
#define DEFAULT_INSTRUCTIONS "default"
#endif

static int set_kernels(PyObject *module, const char *instructions, PyMethodDef *methods) {
    return PyModule_AddFunctions(module, methods) == 0 &&
           PyModule_AddStringConstant(module, "instructions", instructions) == 0;
}

/* Each variant replaces the module's own functions, so the widest is added last. */
static int add_variant(PyObject *module, PyObject *variants, const char *instructions,
                       PyMethodDef *methods) {
    PyObject *variant = PyModule_New(instructions);
    int done = variant && set_kernels(variant, instructions, methods) &&
               PyDict_SetItemString(variants, instructions, variant) == 0 &&
               set_kernels(module, instructions, methods);
    Py_XDECREF(variant);
    return done;
}

static int initialise(PyObject *module) {
    PyObject *variants = PyDict_New();
    int done = variants && PyModule_AddObjectRef(module, "variants", variants) == 0 &&
               PyModule_AddStringConstant(module, "checksum", CHECKSUM) == 0 &&
               add_variant(module, variants, DEFAULT_INSTRUCTIONS, default_methods);
#ifdef __x86_64__
#define HAS __builtin_cpu_supports
    int avx2 = HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2");
    int avx512 = avx2 && HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq") && HAS("avx512bw");
    if (done && avx2) done = add_variant(module, variants, "AVX2", avx2_methods);
    if (done && avx512) done = add_variant(module, variants, "AVX-512", avx512_methods);
#endif
    Py_XDECREF(variants);
    return done ? 0 : -1;
}

static PyModuleDef_Slot slots[] = {{Py_mod_exec, initialise}, {0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_slots = slots};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
