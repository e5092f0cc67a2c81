/* The block kernels as Python calls them. See optpc/blocks for what the arguments mean. */

#define OPTIONAL(name) as_optional_pointer, &name

static int as_rows(PyObject *parts, void *target) {
    Rows *a = target;
    long long rows, width;
    if (!PyArg_ParseTuple(parts, "LLiO&O&O&", &rows, &width, &a->parts, ARRAY(a->starts),
                          OPTIONAL(a->columns), ARRAY(a->values)))
        return 0;
    a->rows = rows, a->width = width;
    return 1;
}

static int as_groups(PyObject *parts, void *target) {
    Groups *groups = target;
    long long unknowns, count, largest;
    if (!PyArg_ParseTuple(parts, "LLLO&O&", &unknowns, &count, &largest, ARRAY(groups->starts),
                          ARRAY(groups->order)))
        return 0;
    groups->unknowns = unknowns, groups->count = count, groups->largest = largest;
    return 1;
}

static int as_tiled(PyObject *parts, void *target) {
    Tiled *b = target;
    return PyArg_ParseTuple(parts, "O&ippO&O&", as_groups, &b->groups, &b->parts, &b->triangular,
                            &b->compact, ARRAY(b->tiles), ARRAY(b->lone));
}

static PyObject *none_or_no_memory(int done) {
    if (!done) return PyErr_NoMemory();
    RETURN_NONE;
}

static PyObject *call_skew_product(PyObject *self, PyObject *args) {
    Rows a;
    double *x, *image, *skew;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", as_rows, &a, ARRAY(x), ARRAY(image), ARRAY(skew)))
        return NULL;
    WITHOUT_GIL(skew_product(&a, x, image, skew));
    RETURN_NONE;
}

static PyObject *call_row_couplings(PyObject *self, PyObject *args) {
    Rows a;
    double *scale, *strongest, *sums;
    int64_t *which;
    long long count;
    if (!PyArg_ParseTuple(args, "O&O&O&LO&O&", as_rows, &a, ARRAY(scale), ARRAY(which), &count,
                          ARRAY(strongest), ARRAY(sums)))
        return NULL;
    WITHOUT_GIL(row_couplings(&a, scale, which, count, strongest, sums));
    RETURN_NONE;
}

static PyObject *call_lower_edges(PyObject *self, PyObject *args) {
    Rows a;
    Edge *edges;
    double *scale;
    long long room, count;
    int sorted;
    if (!PyArg_ParseTuple(args, "O&pO&O&L", as_rows, &a, &sorted, ARRAY(scale), ARRAY(edges), &room))
        return NULL;
    WITHOUT_GIL(count = lower_edges(&a, sorted, scale, edges, room));
    return PyLong_FromLongLong(count);
}

static PyObject *call_join(PyObject *self, PyObject *args) {
    Edge *edges;
    int64_t *sizes;
    int32_t *labels;
    long long count, nodes, limit;
    int done;
    if (!PyArg_ParseTuple(args, "O&LLO&LO&", ARRAY(edges), &count, &nodes, ARRAY(sizes), &limit,
                          ARRAY(labels)))
        return NULL;
    WITHOUT_GIL(done = join(edges, count, nodes, sizes, limit, labels));
    return none_or_no_memory(done);
}

static PyObject *call_contract(PyObject *self, PyObject *args) {
    Edge *edges, *merged;
    int32_t *labels;
    long long count, groups;
    if (!PyArg_ParseTuple(args, "O&LO&LO&", ARRAY(edges), &count, ARRAY(labels), &groups,
                          ARRAY(merged)))
        return NULL;
    WITHOUT_GIL(count = contract(edges, count, labels, groups, merged));
    return count < 0 ? PyErr_NoMemory() : PyLong_FromLongLong(count);
}

static PyObject *call_sort_by_label(PyObject *self, PyObject *args) {
    int32_t *labels, *order, *place;
    int64_t *next;
    long long unknowns;
    if (!PyArg_ParseTuple(args, "O&LO&O&O&", ARRAY(labels), &unknowns, ARRAY(next), ARRAY(order),
                          ARRAY(place)))
        return NULL;
    WITHOUT_GIL(sort_by_label(labels, unknowns, next, order, place));
    RETURN_NONE;
}

static PyObject *call_add_gram_blocks(PyObject *self, PyObject *args) {
    Rows a;
    Groups groups;
    int32_t *labels, *place;
    int64_t *offsets;
    double *values;
    int done;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&O&", as_rows, &a, as_groups, &groups, ARRAY(labels),
                          ARRAY(place), ARRAY(offsets), ARRAY(values)))
        return NULL;
    WITHOUT_GIL(done = add_gram_blocks(&a, &groups, labels, place, offsets, values));
    return none_or_no_memory(done);
}

/* The source is an array of blocks, or a tuple of rows and places. */
static int as_source(PyObject *object, void *target) {
    Source *source = target;
    memset(source, 0, sizeof *source);
    if (!PyTuple_Check(object)) return as_pointer(object, &source->values);
    return PyArg_ParseTuple(object, "O&O&", as_rows, &source->matrix, ARRAY(source->place));
}

static PyObject *call_fill_tiles(PyObject *self, PyObject *args) {
    Tiled b;
    Source source;
    Factoring f = {0};
    int done;
    if (!PyArg_ParseTuple(args, "O&O&|ddp", as_tiled, &b, as_source, &source, &f.sign, &f.growth,
                          &f.same_signs))
        return NULL;
    WITHOUT_GIL(done = fill_tiles(&b, &source, f.growth > 0 ? &f : NULL));
    if (!done) return PyErr_NoMemory();
    return Py_BuildValue("LL", (long long)f.split, (long long)f.indefinite);
}

static PyObject *call_read_tiles(PyObject *self, PyObject *args) {
    Tiled b;
    double *values;
    if (!PyArg_ParseTuple(args, "O&O&", as_tiled, &b, ARRAY(values))) return NULL;
    WITHOUT_GIL(read_tiles(&b, values));
    RETURN_NONE;
}

static PyObject *call_apply_tiles(PyObject *self, PyObject *args) {
    Tiled b;
    Py_buffer x, y;
    double sign;
    int mode, done;
    if (!PyArg_ParseTuple(args, "O&idO&O&", as_tiled, &b, &mode, &sign, view, &x, view, &y))
        return NULL;
    int64_t vector = b.groups.unknowns * b.parts * (int64_t)sizeof(double);
    if (x.len != y.len || y.readonly || (vector ? x.len % vector : x.len)) {
        PyErr_SetString(PyExc_ValueError, "the vectors do not fit the blocks");
        return NULL;
    }
    WITHOUT_GIL(done = apply_tiles(&b, mode, sign, x.buf, y.buf, vector ? x.len / vector : 0));
    return none_or_no_memory(done);
}

#define BLOCK_METHODS                                                  \
    {"row_couplings", call_row_couplings, METH_VARARGS, NULL},         \
        {"skew_product", call_skew_product, METH_VARARGS, NULL},       \
        {"lower_edges", call_lower_edges, METH_VARARGS, NULL},         \
        {"join", call_join, METH_VARARGS, NULL},                       \
        {"contract", call_contract, METH_VARARGS, NULL},               \
        {"sort_by_label", call_sort_by_label, METH_VARARGS, NULL},     \
        {"add_gram_blocks", call_add_gram_blocks, METH_VARARGS, NULL}, \
        {"fill_tiles", call_fill_tiles, METH_VARARGS, NULL},           \
        {"read_tiles", call_read_tiles, METH_VARARGS, NULL},           \
        {"apply_tiles", call_apply_tiles, METH_VARARGS, NULL}
