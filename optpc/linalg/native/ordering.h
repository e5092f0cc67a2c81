/* An order of elimination with little fill, by approximate minimum fill on the quotient graph.
 *
 * P. R. Amestoy, T. A. Davis and I. S. Duff, An approximate minimum degree ordering algorithm,
 * 1996, for the graph and its degrees. E. Rothberg and S. C. Eisenstat, Node selection strategies
 * for bottom-up sparse matrix ordering, 1998, for the score.
 *
 * A node is a variable until it is eliminated, and then an element: the clique that it leaves.
 * A variable lists its elements and then the variables next to it. An element lists its members. */

typedef struct {
    int64_t start;   /* of its list in the pool */
    int64_t outside; /* less the stamp: an element's weight outside the newest. 0 once absorbed */
    int32_t length, elements;
    int32_t weight; /* the unknowns it stands for: negated in the newest element, 0 once merged */
    int32_t degree;
    int32_t key, next, previous; /* in the queue, or in the table of equal lists */
    int32_t parent;              /* the element that absorbed this one */
    int32_t follower, last;      /* the chain of the unknowns that it stands for */
} Node;

typedef struct {
    Node *nodes;
    int32_t *pool, *queue, *table;
    int64_t used, room, stamp;
    int32_t n, left, least_key, table_mask;
} Quotient;

INLINE void enqueue(Quotient *g, int32_t i, int32_t key) {
    Node *node = g->nodes + i;
    node->key = key, node->previous = -1, node->next = g->queue[key];
    if (node->next >= 0) g->nodes[node->next].previous = i;
    g->queue[key] = i;
    if (key < g->least_key) g->least_key = key;
}

INLINE void dequeue(Quotient *g, const Node *node) {
    if (node->next >= 0) g->nodes[node->next].previous = node->previous;
    if (node->previous >= 0) g->nodes[node->previous].next = node->next;
    else g->queue[node->key] = node->next;
}

/* Rises with the fill for each unknown, if `clique` of the neighbours are already joined. */
INLINE int32_t fill_key(const Quotient *g, const Node *node, double clique) {
    double degree = node->degree, pairs = degree * (degree - 1) - clique * (clique - 1);
    double key = pairs > 0 ? 4 * sqrt(pairs / node->weight) : 0;
    return key < g->n ? (int32_t)key : g->n;
}

INLINE void merge_into(Quotient *g, Node *kept, int32_t i) {
    g->nodes[kept->last].follower = i, kept->last = g->nodes[i].last;
    kept->weight += g->nodes[i].weight, g->nodes[i].weight = 0;
}

/* The graph of the lower triangle and its mirror image, without the rows that are nearly dense. */
static int build_quotient(Quotient *g, const Csr *a, int64_t dense) {
    Node *nodes = g->nodes;
    for (int32_t i = 0; i < g->n; i++) {
        int kept = a->starts[i + 1] - a->starts[i] <= dense;
        nodes[i] = (Node){.outside = 1, .weight = kept, .parent = -1, .follower = -1, .last = i};
        g->left += kept;
    }
#define EACH_EDGE                                                                  \
    for (int32_t i = 0, j; i < g->n; i++)                                          \
        for (int64_t p = a->starts[i]; nodes[i].weight && p < a->starts[i + 1]; p++) \
            if ((j = a->columns[p]) < i && nodes[j].weight)
    EACH_EDGE nodes[i].degree++, nodes[j].degree++;
    for (int32_t i = 0; i < g->n; i++) nodes[i].start = g->used, g->used += nodes[i].degree;
    g->room = g->used + g->used / 2 + 2 * (int64_t)g->n;
    if (!(g->pool = malloc(g->room * sizeof(int32_t)))) return 0;
    EACH_EDGE {
        g->pool[nodes[i].start + nodes[i].length++] = j;
        g->pool[nodes[j].start + nodes[j].length++] = i;
    }
#undef EACH_EDGE
    memset(g->queue, -1, (g->n + (size_t)1) * sizeof(int32_t));
    memset(g->table, -1, (g->table_mask + (size_t)1) * sizeof(int32_t));
    for (int32_t i = 0; i < g->n; i++)
        if (nodes[i].weight) enqueue(g, i, fill_key(g, nodes + i, 0));
    return 1;
}

INLINE void take_members(Quotient *g, Node *element, const int32_t *list, int32_t length) {
    for (int32_t k = 0; k < length; k++) {
        Node *node = g->nodes + list[k];
        if (node->weight <= 0) continue;
        element->degree += node->weight, node->weight = -node->weight;
        g->pool[g->used++] = list[k];
        dequeue(g, node);
    }
}

/* The pivot becomes the element of all its neighbours, and absorbs its own elements. */
INLINE void form_element(Quotient *g, int32_t p) {
    Node *pivot = g->nodes + p;
    const int32_t *list = g->pool + pivot->start;
    pivot->start = g->used, pivot->weight = -pivot->weight, pivot->degree = 0;
    for (int32_t k = 0; k < pivot->elements; k++) {
        Node *old = g->nodes + list[k];
        if (!old->outside) continue;
        take_members(g, pivot, g->pool + old->start, old->length);
        old->outside = 0, old->parent = p;
    }
    take_members(g, pivot, list + pivot->elements, pivot->length - pivot->elements);
    pivot->length = (int32_t)(g->used - pivot->start);
}

/* Prune the list of a member of the element p, and put p at its head. A member that has no other
 * neighbours is eliminated with p. */
INLINE void update_member(Quotient *g, int32_t p, int32_t i) {
    Node *nodes = g->nodes, *node = nodes + i;
    int32_t *list = g->pool + node->start, kept = 0;
    int64_t beyond = 0;
    uint32_t hash = 0;
    for (int32_t k = 0; k < node->elements; k++) {
        Node *element = nodes + list[k];
        if (element->outside > g->stamp)
            beyond += element->outside - g->stamp, hash += list[kept++] = list[k];
        else if (element->outside) element->outside = 0, element->parent = p;
    }
    int32_t elements = kept;
    /* A branch here would be mispredicted half of the time. */
    for (int32_t k = node->elements, length = node->length; k < length; k++) {
        int32_t j = list[kept] = list[k], weight = nodes[j].weight, stays = -(weight > 0);
        beyond += weight & stays, hash += j & stays, kept -= stays;
    }
    if (!beyond) {
        nodes[p].degree += node->weight;
        merge_into(g, nodes + p, i);
        return;
    }
    if (beyond < node->degree) node->degree = (int32_t)beyond;
    /* There is room, because the list has lost p or an element that p absorbed. */
    list[kept] = list[elements], list[elements] = list[0], list[0] = p;
    node->elements = elements + 1, node->length = kept + 1;
    node->key = (int32_t)(hash & g->table_mask);
    node->next = g->table[node->key], g->table[node->key] = i;
}

/* Variables with equal lists are one from now on. */
INLINE void merge_equals(Quotient *g, int32_t key) {
    Node *nodes = g->nodes;
    for (int32_t i = g->table[key]; i >= 0 && nodes[i].next >= 0; i = nodes[i].next) {
        Node *node = nodes + i;
        g->stamp++;
        for (int32_t k = 1; k < node->length; k++)
            nodes[g->pool[node->start + k]].outside = g->stamp;
        for (int32_t *link = &node->next; *link >= 0;) {
            Node *other = nodes + *link;
            int equal = other->length == node->length && other->elements == node->elements;
            for (int32_t k = 1; equal && k < other->length; k++)
                equal = nodes[g->pool[other->start + k]].outside == g->stamp;
            if (equal) merge_into(g, node, *link), *link = other->next;
            else link = &other->next;
        }
    }
    g->table[key] = -1;
}

INLINE void eliminate(Quotient *g, int32_t p) {
    Node *nodes = g->nodes, *pivot = nodes + p;
    form_element(g, p);
    int32_t *members = g->pool + pivot->start, count = pivot->length;
    for (int32_t m = 0; m < count; m++) {
        const Node *node = nodes + members[m];
        for (int32_t k = 0; k < node->elements; k++) {
            Node *element = nodes + g->pool[node->start + k];
            int64_t old = element->outside, whole = g->stamp + element->degree;
            int64_t is_seen = -(old >= g->stamp), is_alive = -(old != 0);
            element->outside = (((old & is_seen) | (whole & ~is_seen)) + node->weight) & is_alive;
        }
    }
    for (int32_t m = 0; m < count; m++) update_member(g, p, members[m]);
    g->stamp += g->n;
    for (int32_t m = 0; m < count; m++)
        if (nodes[members[m]].weight) merge_equals(g, nodes[members[m]].key);
    g->stamp++;
    g->left += pivot->weight, pivot->length = 0;
    for (int32_t m = 0; m < count; m++) {
        Node *node = nodes + members[m];
        if (!node->weight) continue;
        node->weight = -node->weight;
        int64_t degree = (int64_t)node->degree + pivot->degree;
        node->degree = (int32_t)(degree < g->left ? degree : g->left) - node->weight;
        enqueue(g, members[m], fill_key(g, node, pivot->degree - node->weight));
        members[pivot->length++] = members[m];
    }
    g->used = pivot->start + pivot->length;
}

/* Whether to store an element in one supernode with its parent, at the price of a few zeros.
 * By now `start` is the first column, and the supernode from there on has `length` columns, `degree`
 * more rows and `outside` zeros. */
INLINE int joins_parent(Node *node, const Node *parent, int32_t end) {
    if (parent->start != end) return 0;
    int64_t width = parent->length - node->weight;
    int64_t missing = (int64_t)parent->length + parent->degree - node->degree;
    int64_t zeros = parent->outside - node->weight * missing;
    if (zeros > 8 + width * (parent->degree + width / 2) / 12) return 0;
    node->length = (int32_t)width, node->degree = parent->degree, node->outside = zeros;
    return 1;
}

/* Number the unknowns so that each element follows those it absorbed, which keeps the work on a
 * subtree within the caches. The dense rows come last. `begins` marks where a supernode begins. */
static void number_in_postorder(Quotient *g, const Csr *a, int64_t dense, const int32_t *pivots,
                                int32_t count, int32_t *order, uint8_t *begins) {
    Node *nodes = g->nodes;
    int32_t *below = g->queue, total = 0;
    memset(below, 0, g->n * sizeof(int32_t));
    for (int32_t k = 0; k < count; k++) {
        const Node *node = nodes + pivots[k];
        *(node->parent < 0 ? &total : below + node->parent) += below[pivots[k]] - node->weight;
    }
    if (total < g->n) begins[total] = 1;
    for (int32_t i = 0, place = total; i < g->n; i++)
        if (a->starts[i + 1] - a->starts[i] > dense) order[place++] = i;
    while (count--) {
        Node *node = nodes + pivots[count];
        /* `key` now counts down through the places that are left for a node's descendants. */
        int32_t *end = node->parent < 0 ? &total : &nodes[node->parent].key;
        int32_t place = node->key = *end + node->weight;
        if (node->parent >= 0 && joins_parent(node, nodes + node->parent, *end)) begins[*end] = 0;
        else node->length = -node->weight, node->outside = 0;
        node->start = place, begins[place] = 1;
        *end = place - below[pivots[count]];
        for (int32_t i = pivots[count]; i >= 0; i = nodes[i].follower) order[place++] = i;
    }
}

/* Returns 0 without memory, or once the factor is known to have more than `limit` entries. */
KERNEL int order_for_fill(const Csr *a, int64_t dense, double limit, int32_t *order,
                          uint8_t *begins) {
    int32_t n = (int32_t)a->rows, count = 0;
    Quotient g = {.n = n, .stamp = 2, .table_mask = 4095};
    g.nodes = malloc(n * sizeof(Node));
    g.queue = malloc((2 * (size_t)n + g.table_mask + 2) * sizeof(int32_t));
    int32_t *pivots = g.queue ? g.queue + n + 1 : NULL;
    g.table = pivots ? pivots + n : NULL;
    int going = g.nodes && g.queue && build_quotient(&g, a, dense);
    while (going && g.left) {
        if (g.room - g.used < n) {
            int32_t *larger = realloc(g.pool, (g.room += g.room / 2) * sizeof(int32_t));
            if (!(going = larger != NULL)) break;
            g.pool = larger;
        }
        while (g.queue[g.least_key] < 0) g.least_key++;
        const Node *pivot = g.nodes + (pivots[count] = g.queue[g.least_key]);
        dequeue(&g, pivot);
        eliminate(&g, pivots[count++]);
        double width = -pivot->weight, degree = pivot->degree;
        limit -= width * (degree + width / 2);
        going = limit >= degree * degree / 2;
    }
    if (going) number_in_postorder(&g, a, dense, pivots, count, order, begins);
    free(g.nodes), free(g.queue), free(g.pool);
    return going;
}
