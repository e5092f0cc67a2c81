/* How the kernels take Python's arguments, and choose among their types. */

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

static int as_optional_pointer(PyObject *object, void *target) {
    *(void **)target = NULL;
    return object == Py_None || as_pointer(object, target);
}

/* The row starts, the columns, the values, whether those are complex, and any offsets. */
static int as_csr(PyObject *parts, void *target) {
    Csr *a = target;
    Py_buffer starts, values;
    a->is_complex = 0, a->offsets = NULL;
    if (!PyArg_ParseTuple(parts, "O&O&O&|pO&", view, &starts, ARRAY(a->columns), view, &values,
                          &a->is_complex, as_optional_pointer, &a->offsets))
        return 0;
    a->rows = starts.len / (Py_ssize_t)sizeof(int64_t) - 1;
    a->starts = starts.buf, a->values = values.buf;
    a->single = values.itemsize == (a->is_complex ? 2 : 1) * (Py_ssize_t)sizeof(float);
    return 1;
}

#define WITHOUT_GIL(statement) Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS
#define IN_FIELD(a, kernel, ...) \
    ((a).is_complex ? kernel##_complex(__VA_ARGS__) : kernel##_real(__VA_ARGS__))
#define IN_TYPE(a, kernel, ...)                                  \
    ((a).single ? IN_FIELD(a, kernel##_single, &(a), __VA_ARGS__) \
                : IN_FIELD(a, kernel##_double, &(a), __VA_ARGS__))
