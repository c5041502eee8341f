/* The convex hull of samples, kept as its vertices. Each vertex has a witness, a direction in which it beats
 * all others, so a new sample puts in doubt only the vertices whose witness it beats. */

/* A point this near to the hull, as a fraction of the spread along each axis, is inside. */
#define INSIDE 1e-13

typedef struct {
    nearest q;
    double *per_unit, *row, *direction;
    const double *rounding; /* of the first `rounded` coordinates */
    int dimension, rounded;
} separator;

struct hull {
    hull_contents is;
    int capacity, limit;
    separator test;
    pool memory;
};

static void allocate_separator(separator *s, pool *memory, int dimension)
{
    allocate_nearest(&s->q, memory, dimension, dimension);
    s->dimension = dimension;
    s->per_unit = take(memory, dimension);
    s->row = take(memory, dimension);
    s->direction = take(memory, dimension);
}

/* Whether `candidate` is outside the hull of the points but `skipped`. If so, it is ahead of each along
 * s->direction by `lead`, where one would make that the direction from the nearest point. With no verdict
 * the direction is zero, since keeping a point is always safe. */
static int is_outside(separator *s, int count, const double *points, int skipped, const double *candidate, double lead)
{
    const int n = s->dimension;
    for (int j = 0; j < n; ++j) {
        double spread = j < s->rounded ? s->rounding[j] / INSIDE : 0;
        for (int i = 0; i < count; ++i) spread = larger(fabs(points[i * n + j] - candidate[j]), spread);
        s->per_unit[j] = spread > DBL_MIN ? 1 / spread : 1;
    }
    start_nearest(&s->q, n);
    for (int round = 0; round < 100 + 20 * n; ++round) {
        double least = HUGE_VAL;
        int closest = NONE;
        for (int j = 0; j < n; ++j) s->direction[j] = s->q.y[j] * s->per_unit[j];
        for (int i = 0; i < count; ++i) {
            double ahead = 0;
            for (int j = 0; j < n; ++j) ahead += s->direction[j] * (candidate[j] - points[i * n + j]);
            if (ahead < least && i != skipped) {
                least = ahead;
                closest = i;
            }
        }
        if (least >= lead) return 1;
        for (int j = 0; j < n; ++j) s->row[j] = (points[closest * n + j] - candidate[j]) * s->per_unit[j];
        /* One over the length of y bounds the distance from above. */
        if (!impose(&s->q, s->row, 1 - least, closest) || length_of(n, s->q.y) * INSIDE > 1) return 0;
    }
    clear(n, s->direction);
    return 1;
}

hull *hull_new(int dimension, int limit)
{
    hull *h = calloc(1, sizeof *h);
    if (!h) return NULL;
    h->is.dimension = dimension;
    h->limit = limit;
    h->is.lower = take(&h->memory, dimension);
    h->is.upper = take(&h->memory, dimension);
    allocate_separator(&h->test, &h->memory, dimension);
    if (!h->memory.failed) return h;
    hull_free(h);
    return NULL;
}

void hull_free(hull *h)
{
    free(h->is.points);
    free(h->is.witnesses);
    free(h->is.normals);
    free(h->is.reach);
    release(&h->memory);
    free(h);
}

hull_contents *hull_view(hull *h) { return &h->is; }

static int resize(double **array, size_t count)
{
    double *moved = realloc(*array, count * sizeof(double));
    if (moved) *array = moved;
    return moved != NULL;
}

int hull_reserve(hull *h, int points, int facets)
{
    const size_t n = h->is.dimension;
    if (points > h->capacity) {
        if (!resize(&h->is.points, 2 * points * n) || !resize(&h->is.witnesses, 2 * points * n)) return OUT_OF_MEMORY;
        h->capacity = 2 * points;
    }
    if (facets > 0 && !(resize(&h->is.normals, facets * n) && resize(&h->is.reach, facets))) return OUT_OF_MEMORY;
    return 0;
}

static void widen_envelope(hull_contents *is, const double *point)
{
    for (int j = 0; j < is->dimension; ++j) {
        is->lower[j] = smaller(is->lower[j], point[j]);
        is->upper[j] = larger(is->upper[j], point[j]);
    }
    for (int i = 0; i < is->facets; ++i)
        is->reach[i] = larger(is->reach[i], dot(is->dimension, is->normals + i * is->dimension, point));
}

/* From here on the samples are known only by their bounding box and their reach along is.normals. */
static void fold(hull_contents *is, int facets)
{
    is->facets = facets;
    copy(is->dimension, is->points, is->lower);
    copy(is->dimension, is->points, is->upper);
    for (int i = 0; i < facets; ++i) is->reach[i] = -HUGE_VAL;
    for (int v = 0; v < is->count; ++v) widen_envelope(is, is->points + v * is->dimension);
}

/* The farthest point along `direction` in the box, cut by one facet's reach: a fractional knapsack. */
static void farthest_in_envelope(const hull_contents *is, int facet, const double *direction, double *point)
{
    const int n = is->dimension;
    const double *normal = is->normals + facet * n;
    for (int j = 0; j < n; ++j) point[j] = direction[j] > 0 ? is->upper[j] : is->lower[j];
    double excess = dot(n, normal, point) - is->reach[facet];
    for (int moved = 0; moved < n && excess > 0; ++moved) {
        int cheapest = NONE;
        for (int j = 0; j < n; ++j) {
            if (normal[j] == 0 || point[j] == (normal[j] > 0 ? is->lower[j] : is->upper[j])) continue;
            if (cheapest == NONE || direction[j] / normal[j] < direction[cheapest] / normal[cheapest]) cheapest = j;
        }
        if (cheapest == NONE) return;
        const double wanted = point[cheapest] - excess / normal[cheapest];
        point[cheapest] = smaller(larger(wanted, is->lower[cheapest]), is->upper[cheapest]);
        excess = normal[cheapest] * (point[cheapest] - wanted);
    }
}

static void remove_vertex(hull_contents *is, int v)
{
    const int n = is->dimension, later = (--is->count - v) * n;
    copy(later, is->points + (v + 1) * n, is->points + v * n);
    copy(later, is->witnesses + (v + 1) * n, is->witnesses + v * n);
}

/* Returns whether the hull grew. */
int hull_add(hull *h, double *point)
{
    hull_contents *is = &h->is;
    const int n = is->dimension;
    if (is->facets > 0) {
        widen_envelope(is, point);
        return 0;
    }
    if (!is_outside(&h->test, is->count, is->points, NONE, point, 0.5)) return 0;
    if (hull_reserve(h, is->count + 1, 0) < 0) return OUT_OF_MEMORY;
    copy(n, point, is->points + is->count * n);
    copy(n, h->test.direction, is->witnesses + is->count++ * n);
    for (int v = is->count - 2; v >= 0; --v) {
        const double *vertex = is->points + v * n;
        double *witness = is->witnesses + v * n, ahead = 0;
        for (int j = 0; j < n; ++j) ahead += witness[j] * (vertex[j] - point[j]);
        if (ahead > 0.25) continue;
        if (is_outside(&h->test, is->count, is->points, v, vertex, 0.5))
            copy(n, h->test.direction, witness);
        else
            remove_vertex(is, v);
    }
    return 1;
}
