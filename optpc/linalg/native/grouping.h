/* The graph of couplings between unknowns, and groups joined along its heaviest edges. */

/* A stored matrix by rows, without duplicates. A dense one has no `columns`. */
typedef struct {
    int64_t rows, width;
    int parts; /* doubles in a number: 2 if it is complex */
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
} Rows;

/* The weight is the squared size of a coupling once the diagonal is one. */
typedef struct {
    int32_t high, low;
    float weight;
} Edge;

INLINE int64_t column_of(const Rows *a, int64_t i, int64_t p) {
    return a->columns ? a->columns[p] : p - i * a->width;
}

/* Edges lighter than this change no iteration count, and heavier ones all rank first. */
#define LIGHTEST 0x1p-28f
#define HEAVIEST 0x1.fp3f
#define LEVELS 1024

/* 32 levels for each factor of two, read from the exponent and the leading bits. */
INLINE int64_t level_of(float weight) {
    const float heaviest = HEAVIEST;
    uint32_t bits, top;
    memcpy(&bits, &weight, sizeof bits), memcpy(&top, &heaviest, sizeof top);
    /* With 32 bits GCC would take the minimum in a vector register, which is slower. */
    int64_t level = (int64_t)(top >> 18) - (bits >> 18);
    return level < 0 ? 0 : level < LEVELS ? level : LEVELS - 1;
}

/* image = A x and skew = A x - A' x for a real x, in one pass over a square A. */
KERNEL void skew_product(const Rows *matrix, const double *restrict x, double *restrict image,
                         double *restrict skew) {
    const Rows a = *matrix;
    for (int part = 0; part < a.parts; part++)
        for (int64_t i = 0; i < a.rows; i++) {
            double sum = 0, own = part ? x[i] : -x[i];
            for (int64_t p = a.starts[i], end = a.starts[i + 1]; p < end; p++) {
                int64_t j = column_of(&a, i, p);
                double value = a.values[a.parts * p + part];
                sum += value * x[j], skew[a.parts * j + part] += value * own;
            }
            image[a.parts * i + part] = sum, skew[a.parts * i + part] += sum;
        }
}

INLINE double squared_coupling(const Rows *a, int parts, const double *scale, int64_t i, int64_t j,
                               int64_t p) {
    double x = a->values[parts * p] * scale[i] * scale[j], square = x * x;
    if (parts == 2) x = a->values[2 * p + 1] * scale[i] * scale[j], square += x * x;
    return square < 4 ? square : 4;
}

/* The largest coupling of S A S in each of the given rows, and their sum. */
static void row_couplings(const Rows *a, const double *scale, const int64_t *which, int64_t count,
                          double *strongest, double *sums) {
    for (int64_t k = 0; k < count; k++) {
        double top = 0, sum = 0;
        for (int64_t i = which[k], p = a->starts[i]; p < a->starts[i + 1]; p++) {
            int64_t j = column_of(a, i, p);
            double size = sqrt(squared_coupling(a, a->parts, scale, i, j, p)) * (j != i);
            top = size > top ? size : top, sum += size;
        }
        strongest[k] = top, sums[k] = sum;
    }
}

INLINE int64_t lower_edges_as(Rows a, int parts, int sorted, const double *scale, Edge *edges,
                              int64_t room) {
    int64_t count = 0;
    for (int64_t i = 0; i < a.rows; i++) {
        int64_t p = a.starts[i], end = a.starts[i + 1];
        if (count + (end - p) > room) return -1;
        for (; p < end; p++) {
            int64_t j = a.columns[p];
            if (sorted && j >= i) break;
            float weight = (float)squared_coupling(&a, parts, scale, i, j, p);
            /* An edge is written even if it is not kept, which spares a branch. */
            edges[count] = (Edge){(int32_t)i, (int32_t)j, weight};
            count += (j < i) & (weight >= LIGHTEST);
        }
    }
    return count;
}

#define EDGES_OF_A_DENSE_ROW 16

/* Of a dense row only the heaviest edges are kept, and of equal ones those nearest the diagonal. */
INLINE int64_t heaviest_edges_as(Rows a, int parts, const double *scale, Edge *edges) {
    int64_t count = 0;
    for (int64_t i = 0; i < a.rows; i++) {
        Edge *row = edges + count;
        int kept = 0;
        float bar = nextafterf(LIGHTEST, 0);
        for (int64_t j = i - 1; j >= 0; j--) {
            float weight = (float)squared_coupling(&a, parts, scale, i, j, i * a.width + j);
            if (!(weight > bar)) continue;
            int k = kept < EDGES_OF_A_DENSE_ROW ? kept++ : kept - 1;
            for (; k > 0 && row[k - 1].weight < weight; k--) row[k] = row[k - 1];
            row[k] = (Edge){(int32_t)i, (int32_t)j, weight};
            if (kept == EDGES_OF_A_DENSE_ROW) bar = row[kept - 1].weight;
        }
        count += kept;
    }
    return count;
}

/* The edges of the lower triangle of S A S. Returns their number, or -1 if they need more room. */
KERNEL int64_t lower_edges(const Rows *a, int sorted, const double *scale, Edge *edges,
                           int64_t room) {
    if (!a->columns) {
        if (room < EDGES_OF_A_DENSE_ROW * a->rows) return -1;
        return a->parts == 1 ? heaviest_edges_as(*a, 1, scale, edges)
                             : heaviest_edges_as(*a, 2, scale, edges);
    }
    if (a->parts == 1 && sorted) return lower_edges_as(*a, 1, 1, scale, edges, room);
    return lower_edges_as(*a, a->parts, sorted, scale, edges, room);
}

/* Kruskal's algorithm with a limit on the size of a tree. Node i has sizes[i] unknowns.
 * The groups are numbered in the order of their first nodes. Returns 0 without memory. */
static int join(const Edge *edges, int64_t count, int64_t nodes, const int64_t *sizes, int64_t limit,
                int32_t *labels) {
    typedef struct { int32_t high, low; } Pair;
    Pair *sorted = malloc(sizeof(Pair) * (size_t)count + 2 * sizeof(int32_t) * (size_t)nodes);
    if (!sorted) return 0;
    int32_t *size = (int32_t *)(sorted + count), *next = size + nodes;
    int64_t first[LEVELS + 1] = {0};
    for (int64_t e = 0; e < count; e++) first[level_of(edges[e].weight) + 1]++;
    for (int level = 0; level < LEVELS; level++) first[level + 1] += first[level];
    for (int64_t e = 0; e < count; e++)
        sorted[first[level_of(edges[e].weight)]++] = (Pair){edges[e].high, edges[e].low};

    /* Each node knows its group outright, because most edges are only looked at and refused.
     * The nodes of a group form a ring, and the smaller of two groups takes the other's label. */
    for (int32_t i = 0; i < nodes; i++) labels[i] = next[i] = i, size[i] = (int32_t)sizes[i];
    for (int64_t e = 0; e < count; e++) {
        int32_t a = labels[sorted[e].high], b = labels[sorted[e].low];
        if ((a == b) | ((int64_t)size[a] + size[b] > limit)) continue;
        int32_t small = size[a] <= size[b] ? a : b, large = a ^ b ^ small, i = small;
        do labels[i] = large, i = next[i];
        while (i != small);
        i = next[small], next[small] = next[large], next[large] = i;
        size[large] += size[small];
    }
    int32_t groups = 0, *number = next;
    memset(number, -1, sizeof(int32_t) * (size_t)nodes);
    for (int32_t i = 0; i < nodes; i++) {
        int32_t known = number[labels[i]], label = known < 0 ? groups : known;
        groups += known < 0;
        labels[i] = number[labels[i]] = label;
    }
    free(sorted);
    return 1;
}

/* The edges between groups, each with the summed weight of those that it stands for, ordered by
 * `high` and then by first appearance. `merged` has room for `count`. Returns -1 without memory. */
static int64_t contract(const Edge *edges, int64_t count, const int32_t *labels, int64_t groups,
                        Edge *merged) {
    int64_t *first = calloc(2 * (size_t)groups + 3, sizeof(int64_t));
    if (!first) return -1;
    int64_t *slot = first + groups + 3, kept = 0;
    /* No branch below depends on an edge, since none could be guessed. So the edges inside a group
     * are sorted too, to the end, and every edge is added to a slot, which may be a new one. */
    for (int64_t e = 0; e < count; e++) {
        int32_t a = labels[edges[e].high], b = labels[edges[e].low], high = a > b ? a : b;
        first[high + (a == b) * (groups - high) + 2]++;
    }
    for (int64_t g = 0; g < groups; g++) first[g + 2] += first[g + 1];
    for (int64_t e = 0; e < count; e++) {
        int32_t a = labels[edges[e].high], b = labels[edges[e].low], high = a > b ? a : b;
        int64_t at = first[high + (a == b) * (groups - high) + 1]++;
        merged[at] = (Edge){high, a ^ b ^ high, edges[e].weight};
    }
    for (int64_t g = 0; g < groups; g++)
        for (int64_t begin = kept, e = first[g]; e < first[g + 1]; e++) {
            Edge edge = merged[e];
            int64_t known = slot[edge.low], is_new = known <= begin;
            merged[kept] = (Edge){edge.high, edge.low, 0};
            kept += is_new;
            slot[edge.low] = known += is_new * (kept - known);
            merged[known - 1].weight += edge.weight;
        }
    free(first);
    return kept;
}

/* A counting sort of the unknowns by label. `next` holds where each group starts, and is used up. */
static void sort_by_label(const int32_t *labels, int64_t unknowns, int64_t *next, int32_t *order,
                          int32_t *place) {
    for (int32_t i = 0; i < unknowns; i++) {
        place[i] = (int32_t)next[labels[i]]++;
        order[place[i]] = i;
    }
}
