/* Python's calls into ordering.h and factor.h: see linalg/supernodal.py. */

static int as_panels(PyObject *parts, void *target) {
    Panels *p = target;
    return PyArg_ParseTuple(parts, "iO&O&O&O&", &p->count, ARRAY(p->order), ARRAY(p->place),
                            ARRAY(p->firsts), ARRAY(p->owner));
}

static int as_factor(PyObject *parts, void *target) {
    Factor *f = target;
    return PyArg_ParseTuple(parts, "O&O&O&O&O&", as_panels, &f->panels, ARRAY(f->row_starts),
                            ARRAY(f->value_starts), ARRAY(f->rows), ARRAY(f->values));
}

static PyObject *call_order_for_fill(PyObject *self, PyObject *args) {
    Csr a;
    Py_ssize_t dense;
    double limit;
    void *order, *begins;
    int finished;
    if (!PyArg_ParseTuple(args, "O&ndO&O&", as_csr, &a, &dense, &limit, ARRAY(order), ARRAY(begins)))
        return NULL;
    WITHOUT_GIL(finished = order_for_fill(&a, dense, limit, order, begins));
    return PyBool_FromLong(finished);
}

static PyObject *call_count_rows(PyObject *self, PyObject *args) {
    Csr a;
    Panels panels;
    void *heights, *work;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", as_csr, &a, as_panels, &panels, ARRAY(heights),
                          ARRAY(work)))
        return NULL;
    WITHOUT_GIL(count_rows(&a, &panels, heights, work));
    RETURN_NONE;
}

static PyObject *call_fill_rows(PyObject *self, PyObject *args) {
    Csr a;
    Factor f;
    void *heights, *work;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", as_csr, &a, as_factor, &f, ARRAY(heights), ARRAY(work)))
        return NULL;
    WITHOUT_GIL(fill_rows(&a, &f, heights, work));
    RETURN_NONE;
}

static PyObject *call_factor_panels(PyObject *self, PyObject *args) {
    Factor f;
    void *work;
    int begin, end, definite;
    if (!PyArg_ParseTuple(args, "O&O&ii", as_factor, &f, ARRAY(work), &begin, &end)) return NULL;
    WITHOUT_GIL(definite = factor_panels(&f, work, begin, end));
    return PyBool_FromLong(definite);
}

static PyObject *call_solve(PyObject *self, PyObject *args) {
    Factor f;
    void *rhs, *solution, *work;
    int width;
    if (!PyArg_ParseTuple(args, "O&O&O&O&i", as_factor, &f, ARRAY(rhs), ARRAY(solution), ARRAY(work),
                          &width))
        return NULL;
    WITHOUT_GIL(solve_columns(&f, rhs, solution, work, width));
    RETURN_NONE;
}

#define FACTOR_METHODS                                               \
    {"order_for_fill", call_order_for_fill, METH_VARARGS, NULL},     \
        {"count_rows", call_count_rows, METH_VARARGS, NULL},         \
        {"fill_rows", call_fill_rows, METH_VARARGS, NULL},           \
        {"factor_panels", call_factor_panels, METH_VARARGS, NULL},   \
        {"solve", call_solve, METH_VARARGS, NULL}
