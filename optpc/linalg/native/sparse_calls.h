/* The sparse kernels as Python calls them. */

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

/* The row starts, the columns, the values, and whether those are complex. */
static int as_csr(PyObject *parts, void *target) {
    Csr *a = target;
    Py_buffer starts, values;
    a->is_complex = 0;
    if (!PyArg_ParseTuple(parts, "O&O&O&|p", view, &starts, ARRAY(a->columns), view, &values,
                          &a->is_complex))
        return 0;
    a->rows = starts.len / (Py_ssize_t)sizeof(int64_t) - 1;
    a->starts = starts.buf, a->values = values.buf;
    a->single = values.itemsize == (a->is_complex ? 2 : 1) * (Py_ssize_t)sizeof(float);
    return 1;
}

#define WITHOUT_GIL(statement) Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS
#define IN_FIELD(a, kernel, ...) \
    ((a).is_complex ? kernel##_complex(__VA_ARGS__) : kernel##_real(__VA_ARGS__))
#define IN_TYPE(kernel, ...)                                                   \
    WITHOUT_GIL(a.single ? IN_FIELD(a, kernel##_single, &a, __VA_ARGS__)       \
                         : IN_FIELD(a, kernel##_double, &a, __VA_ARGS__))

static PyObject *call_multiply(PyObject *self, PyObject *args) {
    Csr a;
    void *x, *y;
    Py_ssize_t width, begin, end;
    if (!PyArg_ParseTuple(args, "O&O&O&nnn", as_csr, &a, ARRAY(x), ARRAY(y), &width, &begin, &end))
        return NULL;
    IN_TYPE(multiply, x, y, width, begin, end);
    RETURN_NONE;
}

static PyObject *call_sweep(PyObject *self, PyObject *args) {
    Csr a;
    void *x, *radii, *block, *ahead, *norms;
    double momentum;
    Py_ssize_t begin, end;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&O&dnn", as_csr, &a, ARRAY(x), ARRAY(radii), ARRAY(block),
                          ARRAY(ahead), ARRAY(norms), &momentum, &begin, &end))
        return NULL;
    IN_TYPE(sweep, x, radii, block, ahead, norms, momentum, begin, end);
    RETURN_NONE;
}

static PyObject *call_relax(PyObject *self, PyObject *args) {
    Csr a;
    void *x, *b, *other;
    double weight, step;
    Py_ssize_t width, begin, end;
    if (!PyArg_ParseTuple(args, "O&O&O&O&ddnnn", as_csr, &a, ARRAY(x), ARRAY(b), ARRAY(other),
                          &weight, &step, &width, &begin, &end))
        return NULL;
    IN_TYPE(relax, x, b, other, weight, step, width, begin, end);
    RETURN_NONE;
}

static PyObject *call_chebyshev(PyObject *self, PyObject *args) {
    Csr a;
    void *x, *b, *other;
    double *weights, centre;
    Py_ssize_t steps, width, begin, end;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&ndnnn", as_csr, &a, ARRAY(x), ARRAY(b), ARRAY(other),
                          ARRAY(weights), &steps, &centre, &width, &begin, &end))
        return NULL;
    IN_TYPE(chebyshev, x, b, other, weights, steps, centre, width, begin, end);
    RETURN_NONE;
}

static PyObject *call_block_chebyshev(PyObject *self, PyObject *args) {
    Csr a;
    Inverses m;
    void *x, *b, *other;
    double *weights, centre;
    int from_zero;
    Py_ssize_t largest, steps, width, begin, end;
    if (!PyArg_ParseTuple(args, "O&(O&O&O&np)O&O&O&O&npdnnn", as_csr, &a, ARRAY(m.starts),
                          ARRAY(m.offsets), ARRAY(m.values), &largest, &m.outside, ARRAY(x), ARRAY(b),
                          ARRAY(other), ARRAY(weights), &steps, &from_zero, &centre, &width, &begin,
                          &end))
        return NULL;
    /* Each row of the scratch has two cache lines of its own. */
    char *room = malloc(128 * (size_t)largest + 64);
    if (!room) return PyErr_NoMemory();
    m.work = room + (64 - (uintptr_t)room % 64);
    IN_TYPE(block_chebyshev, &m, x, b, other, weights, steps, from_zero, centre, width, begin, end);
    free(room);
    RETURN_NONE;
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
