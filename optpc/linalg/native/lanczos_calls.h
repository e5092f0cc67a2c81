/* Lanczos steps as Python calls them: see linalg/recurrence.py. */

static int as_recurrence(PyObject *parts, void *target) {
    Recurrence *r = target;
    return PyArg_ParseTuple(parts, "O&O&O&O&O&", ARRAY(r->current), ARRAY(r->other),
                            ARRAY(r->weights), ARRAY(r->reciprocals), ARRAY(r->sums));
}

static PyObject *call_lanczos_product(PyObject *self, PyObject *args) {
    Csr a;
    Recurrence r;
    double gain, keep;
    Py_ssize_t begin, end;
    if (!PyArg_ParseTuple(args, "O&O&ddnn", as_csr, &a, as_recurrence, &r, &gain, &keep, &begin, &end))
        return NULL;
    WITHOUT_GIL(IN_FIELD(a, lanczos_product_double, &a, &r, gain, keep, begin, end));
    RETURN_NONE;
}

static PyObject *call_lanczos_shift(PyObject *self, PyObject *args) {
    Csr a;
    Recurrence r;
    double shift;
    Py_ssize_t begin, end;
    if (!PyArg_ParseTuple(args, "O&O&dnn", as_csr, &a, as_recurrence, &r, &shift, &begin, &end))
        return NULL;
    WITHOUT_GIL(IN_FIELD(a, lanczos_shift_double, &r, shift, begin, end));
    RETURN_NONE;
}

INLINE double sum_of_chunks(const Recurrence *r, int64_t rows) {
    double sum = 0;
    for (int64_t k = 0; k * CHUNK < rows; k++) sum += r->sums[k];
    return sum;
}

/* Whole steps on one thread. It does the arithmetic of Operator.lanczos, to the bit. */
static int64_t lanczos_steps(Csr a, Recurrence r, double norm, double previous, double *alphas,
                             double *betas, int64_t steps) {
    for (int64_t k = 0; k < steps; k++) {
        IN_FIELD(a, lanczos_product_double, &a, &r, 1 / norm, norm / previous, 0, a.rows);
        alphas[k] = sum_of_chunks(&r, a.rows) / (norm * norm);
        IN_FIELD(a, lanczos_shift_double, &r, alphas[k] / norm, 0, a.rows);
        previous = norm, norm = betas[k] = sqrt(sum_of_chunks(&r, a.rows));
        void *newest = r.other;
        r.other = r.current, r.current = newest;
        if (!(norm > 0)) return k + 1;
    }
    return steps;
}

static PyObject *call_lanczos_steps(PyObject *self, PyObject *args) {
    Csr a;
    Recurrence r;
    double norm, previous, *alphas, *betas;
    Py_ssize_t steps;
    if (!PyArg_ParseTuple(args, "O&O&ddO&O&n", as_csr, &a, as_recurrence, &r, &norm, &previous,
                          ARRAY(alphas), ARRAY(betas), &steps))
        return NULL;
    WITHOUT_GIL(steps = lanczos_steps(a, r, norm, previous, alphas, betas, steps));
    return PyLong_FromSsize_t(steps);
}

/* All of a step but the product and its inner product, for rows of `width` doubles. */
INLINE double combine_rows(const Recurrence *r, const double *restrict image, double gain,
                           double keep, double shift, int64_t rows, int width) {
    const double *restrict x = r->current, *weights = r->weights, *reciprocals = r->reciprocals;
    double *restrict other = r->other, total = 0;
    for (int64_t first = 0; first < rows; first += CHUNK) {
        double squares[CHUNK * 4], sums[8] = {0};
        int count = rows - first < CHUNK ? (int)(rows - first) : CHUNK;
        EACH(i, count) EACH(c, width) {
            int64_t row = first + i, at = row * width + c;
            double fresh = gain * weights[row] * image[at] - keep * other[at] - shift * x[at];
            other[at] = fresh, squares[i * width + c] = fresh * (reciprocals[row] * fresh);
        }
        for (count *= width; count % 8;) squares[count++] = 0;
        for (int i = 0; i < count; i += 8) EACH(k, 8) sums[k] += squares[i + k];
        EACH(k, 8) total += sums[k];
    }
    return total;
}

static PyObject *call_lanczos_combine(PyObject *self, PyObject *args) {
    Recurrence r;
    double *image, gain, keep, shift, sum;
    Py_ssize_t rows;
    int width;
    if (!PyArg_ParseTuple(args, "O&O&dddni", as_recurrence, &r, ARRAY(image), &gain, &keep, &shift,
                          &rows, &width))
        return NULL;
#define COMBINE(width) combine_rows(&r, image, gain, keep, shift, rows, width)
    WITHOUT_GIL(sum = width == 1 ? COMBINE(1) : width == 2 ? COMBINE(2) : COMBINE(4));
#undef COMBINE
    return PyFloat_FromDouble(sum);
}

#define LANCZOS_METHODS                                                \
    {"ritz_value", call_ritz_value, METH_VARARGS, NULL},               \
        {"proven_margin", call_proven_margin, METH_VARARGS, NULL},     \
        {"lanczos_product", call_lanczos_product, METH_VARARGS, NULL}, \
        {"lanczos_shift", call_lanczos_shift, METH_VARARGS, NULL},     \
        {"lanczos_steps", call_lanczos_steps, METH_VARARGS, NULL},     \
        {"lanczos_combine", call_lanczos_combine, METH_VARARGS, NULL}
