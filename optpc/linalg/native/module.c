/* The compiled kernels. Each has a NumPy twin, and the Python classes that call them
 * guarantee shapes, types and valid indices: nothing is checked again here.
 * Needs the vector extensions of GCC or Clang. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 8
#define INLINE static inline __attribute__((always_inline))

/* One binary serves every x86-64 processor: the loader picks the widest version it can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define TUNED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define TUNED
#endif

typedef struct {
    int64_t rows;
    const int64_t *starts;
    const int32_t *columns;
    const void *values;
    int single;
} Csr;

#define REAL float
#define NAME(x) x##_single
#include "products.h"
#include "polynomial.h"
#undef REAL
#undef NAME
#define REAL double
#define NAME(x) x##_double
#include "products.h"
#include "polynomial.h"
#include "factor.h"

#include "grouping.h"
#include "tiles.h"
#include "block_inverse.h"

TUNED static double dot(const double *x, const double *y, int64_t n) {
    vector_double low = {0}, high = {0};
    double sum = 0;
    int64_t i = 0;
    for (; i + 8 <= n; i += 8) {
        low += *(const vector_double *)(x + i) * *(const vector_double *)(y + i);
        high += *(const vector_double *)(x + i + 4) * *(const vector_double *)(y + i + 4);
    }
    for (; i < n; i++) sum += x[i] * y[i];
    for (int lane = 0; lane < 4; lane++) sum += low[lane];
    for (int lane = 0; lane < 4; lane++) sum += high[lane];
    return sum;
}

/* Lanczos steps on S A S, or on S inv(A) S if there is a factor: see Operator.lanczos.
 * `state` holds the current vector, the last one times its coupling, and two of scratch. */
TUNED static int64_t lanczos(const Csr *a, const Factor *factor, const double *scale, double *state,
                             double *alphas, double *betas, int64_t steps) {
    int64_t n = a->rows;
    double *restrict q = state, *restrict last = q + n, *x = last + n, *w = x + n;
    for (int64_t k = 0; k < steps; k++) {
        for (int64_t i = 0; i < n; i++) x[i] = scale[i] * q[i];
        if (factor) solve_column(factor, x, w);
        else multiply_double(a, x, w, 1, 0, n);
        for (int64_t i = 0; i < n; i++) w[i] = scale[i] * w[i] - last[i];
        double alpha = alphas[k] = dot(q, w, n);
        for (int64_t i = 0; i < n; i++) w[i] -= alpha * q[i];
        double beta = betas[k] = sqrt(dot(w, w, n)), shrink = 1 / beta;
        if (!(beta > 0)) return k + 1;
        for (int64_t i = 0; i < n; i++) last[i] = beta * q[i], q[i] = w[i] * shrink;
    }
    return steps;
}

/* The arguments of a call keep their arrays alive, so a view can be released at once. */
static int view(PyObject *object, Py_buffer *buffer) {
    if (PyObject_GetBuffer(object, buffer, PyBUF_C_CONTIGUOUS) < 0) return 0;
    Py_buffer copy = *buffer;
    PyBuffer_Release(&copy);
    return 1;
}

static int as_pointer(PyObject *object, void *target) {
    Py_buffer buffer;
    if (!view(object, &buffer)) return 0;
    *(void **)target = buffer.buf;
    return 1;
}
#define ARRAY(name) as_pointer, &name

static int as_csr(PyObject *triple, void *target) {
    Csr *a = target;
    Py_buffer starts, values;
    if (!PyArg_ParseTuple(triple, "O&O&O&", view, &starts, ARRAY(a->columns), view, &values))
        return 0;
    a->rows = starts.len / (Py_ssize_t)sizeof(int64_t) - 1;
    a->starts = starts.buf, a->values = values.buf, a->single = values.itemsize == sizeof(float);
    return 1;
}

static int as_factor(PyObject *parts, void *target) {
    Factor *f = target;
    return PyArg_ParseTuple(parts, "O&O&O&O&", as_csr, &f->upper, ARRAY(f->pivots), ARRAY(f->place),
                            ARRAY(f->work));
}

#define WITHOUT_GIL(statement) Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS
#define IN_PRECISION(kernel, ...) \
    WITHOUT_GIL((a.single ? kernel##_single(&a, __VA_ARGS__) : kernel##_double(&a, __VA_ARGS__)))

static PyObject *call_multiply(PyObject *self, PyObject *args) {
    Csr a;
    void *x, *y;
    Py_ssize_t width, begin, end;
    if (!PyArg_ParseTuple(args, "O&O&O&nnn", as_csr, &a, ARRAY(x), ARRAY(y), &width, &begin, &end))
        return NULL;
    IN_PRECISION(multiply, x, y, width, begin, end);
    Py_RETURN_NONE;
}

static PyObject *call_sweep(PyObject *self, PyObject *args) {
    Csr a;
    void *x, *radii, *block, *ahead, *norms;
    double momentum;
    Py_ssize_t begin, end;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&O&dnn", as_csr, &a, ARRAY(x), ARRAY(radii), ARRAY(block),
                          ARRAY(ahead), ARRAY(norms), &momentum, &begin, &end))
        return NULL;
    IN_PRECISION(sweep, x, radii, block, ahead, norms, momentum, begin, end);
    Py_RETURN_NONE;
}

static PyObject *call_relax(PyObject *self, PyObject *args) {
    Csr a;
    void *x, *b, *other;
    double weight, step;
    Py_ssize_t width, begin, end;
    if (!PyArg_ParseTuple(args, "O&O&O&O&ddnnn", as_csr, &a, ARRAY(x), ARRAY(b), ARRAY(other),
                          &weight, &step, &width, &begin, &end))
        return NULL;
    IN_PRECISION(relax, x, b, other, weight, step, width, begin, end);
    Py_RETURN_NONE;
}

static PyObject *call_chebyshev(PyObject *self, PyObject *args) {
    Csr a;
    void *x, *b, *other;
    double *weights, centre;
    Py_ssize_t steps, width, begin, end;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&ndnnn", as_csr, &a, ARRAY(x), ARRAY(b), ARRAY(other),
                          ARRAY(weights), &steps, &centre, &width, &begin, &end))
        return NULL;
    IN_PRECISION(chebyshev, x, b, other, weights, steps, centre, width, begin, end);
    Py_RETURN_NONE;
}

static PyObject *call_solve(PyObject *self, PyObject *args) {
    Factor f;
    double *rhs, *solution;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "O&O&O&n", as_factor, &f, ARRAY(rhs), ARRAY(solution), &width))
        return NULL;
    WITHOUT_GIL((width == 1 ? solve_column : solve_lanes)(&f, rhs, solution));
    Py_RETURN_NONE;
}

static PyObject *call_lanczos(PyObject *self, PyObject *args) {
    PyObject *matrix;
    Factor f;
    int inverse;
    double *scale, *state, *alphas, *betas;
    Py_ssize_t steps;
    if (!PyArg_ParseTuple(args, "OpO&O&O&O&n", &matrix, &inverse, ARRAY(scale), ARRAY(state),
                          ARRAY(alphas), ARRAY(betas), &steps) ||
        !(inverse ? as_factor(matrix, &f) : as_csr(matrix, &f.upper)))
        return NULL;
    WITHOUT_GIL(steps = lanczos(&f.upper, inverse ? &f : NULL, scale, state, alphas, betas, steps));
    return PyLong_FromSsize_t(steps);
}

static PyObject *call_count_fill(PyObject *self, PyObject *args) {
    Csr a;
    int32_t *place, *counts, *work;
    long long limit;
    int finished;
    if (!PyArg_ParseTuple(args, "O&O&LO&O&", as_csr, &a, ARRAY(place), &limit, ARRAY(counts),
                          ARRAY(work)))
        return NULL;
    WITHOUT_GIL(finished = count_fill(&a, place, limit, counts, work));
    return PyBool_FromLong(finished);
}

#include "block_calls.h"

#include "rotations.h"

static PyMethodDef methods[] = {
    {"multiply", call_multiply, METH_VARARGS, NULL},
    {"sweep", call_sweep, METH_VARARGS, NULL},
    {"relax", call_relax, METH_VARARGS, NULL},
    {"chebyshev", call_chebyshev, METH_VARARGS, NULL},
    {"solve", call_solve, METH_VARARGS, NULL},
    {"lanczos", call_lanczos, METH_VARARGS, NULL},
    {"count_fill", call_count_fill, METH_VARARGS, NULL},
    BLOCK_METHODS,
    {"rotate_blocks", call_rotate_blocks, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", NULL, 0, methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&module); }
