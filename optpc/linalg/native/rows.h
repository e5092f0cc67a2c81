/* Row-wise arithmetic on thin blocks of either precision, in one pass: see linalg/rows.py.
 * A row is `parts` times four real numbers. Sums are in double precision. */

typedef float four_singles __attribute__((vector_size(16), aligned(sizeof(float)), may_alias));

typedef struct {
    void *data; /* NULL for a block that is left out */
    int single;
} Block;

INLINE four read_four(Block b, int64_t at) {
    if (!b.single) return ((const four *)b.data)[at];
    four_singles x = ((const four_singles *)b.data)[at];
    return (four){x[0], x[1], x[2], x[3]};
}

INLINE void write_four(Block b, int64_t at, four x) {
    if (b.single) ((four_singles *)b.data)[at] = __builtin_convertvector(x, four_singles);
    else ((four *)b.data)[at] = x;
}

/* out = a scale x + b y, and the squared norms of its rows. */
INLINE void mix_rows(Block out, double a, const double *scale, Block x, double b, Block y,
                     double *squares, int64_t rows, int parts) {
    for (int64_t i = 0; i < rows; i++) {
        four sum = {0};
        double factor = scale ? a * scale[i] : a;
        EACH(c, parts) {
            four value = factor * read_four(x, i * parts + c);
            if (y.data) value += b * read_four(y, i * parts + c);
            if (out.data) write_four(out, i * parts + c, value);
            sum += value * value;
        }
        if (squares) squares[i] = (sum[0] + sum[2]) + (sum[1] + sum[3]);
    }
}

KERNEL void relax_entries(const double *image, const double *x, const double *b, double *other,
                          double weight, double step, int64_t count) {
    for (int64_t i = 0; i < count; i++)
        other[i] += weight * (x[i] - other[i]) + step * (b[i] - image[i]);
}

/* Whether `object` is None, or an aligned C array of floating-point numbers with that many rows and
 * real numbers in a row. `kind` is 1 for complex ones. If `rows` is -1, it sets all three. */
static int is_block(PyObject *object, Block *block, int64_t *rows, int64_t *reals, int *kind) {
    Py_buffer buffer;
    *block = (Block){NULL, 0};
    if (object == Py_None) return 1;
    if (PyObject_GetBuffer(object, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) {
        PyErr_Clear();
        return 0;
    }
    int is_complex = buffer.format[0] == 'Z', single = !strcmp(buffer.format + is_complex, "f");
    int fits = buffer.ndim && buffer.len && (single || !strcmp(buffer.format + is_complex, "d"));
    if (fits) {
        int64_t length = buffer.len / buffer.shape[0] / (single ? sizeof(float) : sizeof(double));
        if (*rows < 0) *rows = buffer.shape[0], *reals = length, *kind = is_complex;
        fits = *rows == buffer.shape[0] && *reals == length && *kind == is_complex;
    }
    *block = (Block){buffer.buf, single};
    PyBuffer_Release(&buffer);
    return fits;
}

/* Returns False, and does nothing, unless it takes these arrays. */
static PyObject *call_mix_rows(PyObject *self, PyObject *args) {
    PyObject *given[5];
    Block x, y, out, scale, squares;
    double a, b;
    int64_t rows = -1, reals = 0, one = 1;
    int kind = 0, real = 0;
    if (!PyArg_ParseTuple(args, "OdOOdOO", given, &a, given + 1, given + 2, &b, given + 3, given + 4))
        return NULL;
    int takes = is_block(given[2], &x, &rows, &reals, &kind) && x.data && reals % 4 == 0 &&
                is_block(given[3], &y, &rows, &reals, &kind) &&
                is_block(given[0], &out, &rows, &reals, &kind) &&
                is_block(given[1], &scale, &rows, &one, &real) && !scale.single &&
                is_block(given[4], &squares, &rows, &one, &real) && !squares.single;
#define MIX(parts) mix_rows(out, a, scale.data, x, b, y, squares.data, rows, parts)
    if (takes) {
        WITHOUT_GIL(reals == LANES ? MIX(LANES / 4) : MIX((int)(reals / 4)));
    }
#undef MIX
    return PyBool_FromLong(takes);
}

static PyObject *call_finish_relaxing(PyObject *self, PyObject *args) {
    double *image, *x, *b, *other, weight, step;
    Py_ssize_t count;
    if (!PyArg_ParseTuple(args, "O&O&O&O&ddn", ARRAY(image), ARRAY(x), ARRAY(b), ARRAY(other),
                          &weight, &step, &count))
        return NULL;
    WITHOUT_GIL(relax_entries(image, x, b, other, weight, step, count));
    RETURN_NONE;
}
