/* The sparse kernels as Python calls them. Where a kernel takes several steps, its two blocks
 * change places after each. */

/* Run a kernel on each share of each step. Its last two arguments are those of the share. */
#define AS_TEAM(steps, kernel, ...) \
    WITHOUT_GIL(while (next_share(&t, steps)) IN_TYPE(a, kernel, __VA_ARGS__, t.begin, t.end))
#define READ(blocks) blocks[t.step % 2]
#define WRITTEN(blocks) blocks[1 - t.step % 2]

static PyObject *call_multiply(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    void *x, *y;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "O&O&O&O&n", as_team, &t, as_csr, &a, ARRAY(x), ARRAY(y), &width))
        return NULL;
    AS_TEAM(1, multiply, x, y, width);
    RETURN_NONE;
}

static PyObject *call_energies(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    void *x;
    double *sums;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", as_team, &t, as_csr, &a, ARRAY(x), ARRAY(sums)))
        return NULL;
    AS_TEAM(1, energies, x, sums);
    return PyFloat_FromDouble(sum_of_chunks(sums, a.rows));
}

static PyObject *call_sweeps(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    void *ahead[2], *radii, *block, *norms;
    double *momenta;
    Py_ssize_t steps;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&O&O&O&n", as_team, &t, as_csr, &a, ARRAY(ahead[0]),
                          ARRAY(radii), ARRAY(block), ARRAY(ahead[1]), ARRAY(norms), ARRAY(momenta),
                          &steps))
        return NULL;
    AS_TEAM(steps, sweep, READ(ahead), radii, block, WRITTEN(ahead), norms, momenta[t.step]);
    RETURN_NONE;
}

static PyObject *call_relaxations(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    void *x[2], *b;
    double *weights, share;
    Py_ssize_t steps, width;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&O&ndn", as_team, &t, as_csr, &a, ARRAY(x[0]), ARRAY(b),
                          ARRAY(x[1]), ARRAY(weights), &steps, &share, &width))
        return NULL;
    AS_TEAM(steps, relax, READ(x), b, WRITTEN(x), weights[t.step], share * weights[t.step], width);
    RETURN_NONE;
}

static PyObject *call_block_relaxations(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    Inverses m;
    void *x[2], *b;
    double *weights, share;
    int from_zero;
    Py_ssize_t largest, steps, width;
    if (!PyArg_ParseTuple(args, "O&O&(O&O&O&np)O&O&O&O&npdn", as_team, &t, as_csr, &a,
                          ARRAY(m.starts), ARRAY(m.offsets), ARRAY(m.values), &largest, &m.outside,
                          ARRAY(x[0]), ARRAY(b), ARRAY(x[1]), ARRAY(weights), &steps, &from_zero,
                          &share, &width))
        return NULL;
    /* Each row of the scratch has two cache lines of its own. */
    char *room = malloc(128 * (size_t)largest + 64);
    if (!room) return PyErr_NoMemory();
    m.work = room + (64 - (uintptr_t)room % 64);
    AS_TEAM(steps, block_relax, &m, READ(x), b, WRITTEN(x), weights[t.step],
            share * weights[t.step], from_zero && !t.step, width);
    free(room);
    RETURN_NONE;
}

static PyObject *call_scale_entries(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    double *row, *col, *scaled;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&", as_team, &t, as_csr, &a, ARRAY(row), ARRAY(col),
                          ARRAY(scaled)))
        return NULL;
    WITHOUT_GIL(while (next_share(&t, 1)) scale_entries(&a, row, col, scaled, t.begin, t.end));
    RETURN_NONE;
}

static PyObject *call_multiply_magnitudes(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    double *x, *y;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", as_team, &t, as_csr, &a, ARRAY(x), ARRAY(y))) return NULL;
    WITHOUT_GIL(while (next_share(&t, 1)) multiply_magnitudes(&a, x, y, t.begin, t.end));
    RETURN_NONE;
}

static PyObject *call_round_entries(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    float *rounded;
    if (!PyArg_ParseTuple(args, "O&O&O&", as_team, &t, as_csr, &a, ARRAY(rounded))) return NULL;
    WITHOUT_GIL(while (next_share(&t, 1)) round_entries(&a, rounded, t.begin, t.end));
    RETURN_NONE;
}

static PyObject *call_find_offsets(PyObject *self, PyObject *args) {
    Csr a;
    int16_t *offsets;
    int fit;
    if (!PyArg_ParseTuple(args, "O&O&", as_csr, &a, ARRAY(offsets))) return NULL;
    WITHOUT_GIL(fit = find_offsets(&a, offsets));
    return PyBool_FromLong(fit);
}

static PyObject *call_is_hermitian(PyObject *self, PyObject *args) {
    Csr a;
    double tolerance, limit;
    int64_t *unread;
    int holds;
    if (!PyArg_ParseTuple(args, "O&ddO&", as_csr, &a, &tolerance, &limit, ARRAY(unread)))
        return NULL;
    WITHOUT_GIL(holds = is_hermitian(&a, tolerance, limit, unread));
    return PyBool_FromLong(holds);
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

#undef WRITTEN
#undef READ
#undef AS_TEAM

#define SPARSE_METHODS                                                         \
    {"multiply", call_multiply, METH_VARARGS, NULL},                           \
        {"energies", call_energies, METH_VARARGS, NULL},                       \
        {"sweeps", call_sweeps, METH_VARARGS, NULL},                           \
        {"relaxations", call_relaxations, METH_VARARGS, NULL},                 \
        {"block_relaxations", call_block_relaxations, METH_VARARGS, NULL},     \
        {"scale_entries", call_scale_entries, METH_VARARGS, NULL},             \
        {"multiply_magnitudes", call_multiply_magnitudes, METH_VARARGS, NULL}, \
        {"round_entries", call_round_entries, METH_VARARGS, NULL},             \
        {"find_offsets", call_find_offsets, METH_VARARGS, NULL},               \
        {"is_hermitian", call_is_hermitian, METH_VARARGS, NULL},               \
        {"count_fill", call_count_fill, METH_VARARGS, NULL}
