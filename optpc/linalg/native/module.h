/* What module.c shares with the files that compile the kernels for one set of instructions. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

/* The macro of Python 3.12 counts no reference, even in a build that is to run on 3.11. */
#define RETURN_NONE return Py_NewRef(Py_None)

__attribute__((visibility("hidden"))) extern PyMethodDef default_methods[], avx2_methods[],
    avx512_methods[];
