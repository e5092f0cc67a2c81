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

static int as_block(PyObject *object, void *target) {
    Block *block = target;
    Py_buffer buffer;
    *block = (Block){NULL, 0};
    if (object == Py_None) return 1;
    if (!view(object, &buffer)) return 0;
    *block = (Block){buffer.buf, buffer.itemsize == sizeof(float)};
    return 1;
}

static PyObject *call_mix_rows(PyObject *self, PyObject *args) {
    Block out, scale, x, y, squares;
    double a, b;
    Py_ssize_t rows;
    int parts;
    if (!PyArg_ParseTuple(args, "O&dO&O&dO&O&ni", as_block, &out, &a, as_block, &scale, as_block, &x,
                          &b, as_block, &y, as_block, &squares, &rows, &parts))
        return NULL;
#define MIX(parts) mix_rows(out, a, scale.data, x, b, y, squares.data, rows, parts)
    WITHOUT_GIL(parts == 2 ? MIX(2) : MIX(parts));
#undef MIX
    RETURN_NONE;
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
