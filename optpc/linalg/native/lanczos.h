/* The Lanczos iteration, without a return to Python between its steps. */

/* The real part of the inner product. */
KERNEL double NAME(dot)(const SCALAR *left, const SCALAR *right, int64_t n) {
    const double *x = (const double *)left, *y = (const double *)right;
    VECTOR low = {0}, high = {0};
    double sum = 0;
    int64_t i = 0;
    for (; i + 8 <= REALS * n; i += 8)
        low += AT(x, i) * AT(y, i), high += AT(x, i + 4) * AT(y, i + 4);
    for (; i < REALS * n; i++) sum += x[i] * y[i];
    EACH(lane, 4) sum += low[lane];
    EACH(lane, 4) sum += high[lane];
    return sum;
}

/* Steps on S A S, or on S inv(A) S if there is a factor: see Operator.lanczos.
 * `state` holds the current vector, the last one times its coupling, and two of scratch. */
KERNEL int64_t NAME(lanczos)(const Csr *a, const Factor *factor, const double *scale, SCALAR *state,
                             double *alphas, double *betas, int64_t steps) {
    int64_t n = a->rows;
    SCALAR *restrict q = state, *restrict last = q + n, *x = last + n, *w = x + n;
    for (int64_t k = 0; k < steps; k++) {
        for (int64_t i = 0; i < n; i++) x[i] = scale[i] * q[i];
        if (factor) NAME(solve_column)(factor, x, w);
        else NAME(multiply)(a, x, w, 1, 0, n);
        for (int64_t i = 0; i < n; i++) w[i] = scale[i] * w[i] - last[i];
        double alpha = alphas[k] = NAME(dot)(q, w, n);
        for (int64_t i = 0; i < n; i++) w[i] -= alpha * q[i];
        double beta = betas[k] = sqrt(NAME(dot)(w, w, n)), shrink = 1 / beta;
        if (!(beta > 0)) return k + 1;
        for (int64_t i = 0; i < n; i++) last[i] = beta * q[i], q[i] = w[i] * shrink;
    }
    return steps;
}
