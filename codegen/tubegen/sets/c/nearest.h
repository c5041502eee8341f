/* The point nearest to a start under linear rows, by the dual method of Goldfarb and Idnani. The caller finds
 * the violated rows, so they are never all formed. */

#define INDEPENDENCE 1e-13

typedef struct {
    int size, capacity, count, equalities;
    double *y, *basis, *triangle, *multiplier, *coordinates, *dual, *remainder;
    int *label;
} nearest;

static void allocate_nearest(nearest *q, pool *memory, int size, int capacity)
{
    q->size = size;
    q->capacity = capacity;
    q->y = take(memory, size);
    q->remainder = take(memory, size);
    q->basis = take(memory, (size_t)capacity * size);
    q->triangle = take(memory, (size_t)capacity * capacity);
    q->multiplier = take(memory, capacity);
    q->coordinates = take(memory, capacity);
    q->dual = take(memory, capacity);
    q->label = take(memory, capacity);
}

static void start_nearest(nearest *q, int size)
{
    q->size = size;
    q->count = q->equalities = 0;
    clear(size, q->y);
}

/* Splits the row into coordinates in the basis and a remainder. Two passes keep the basis orthogonal. */
static void split_row(nearest *q, const double *row)
{
    copy(q->size, row, q->remainder);
    clear(q->count, q->coordinates);
    for (int pass = 0; pass < 2; ++pass) {
        for (int i = 0; i < q->count; ++i) {
            const double along = dot(q->size, q->basis + i * q->size, q->remainder);
            add_scaled(q->size, -along, q->basis + i * q->size, q->remainder);
            q->coordinates[i] += along;
        }
    }
}

static void drop_row(nearest *q, int position)
{
    const int last = --q->count, stride = q->capacity;
    for (int i = 0; i <= last; ++i)
        for (int j = position; j < last; ++j) q->triangle[i * stride + j] = q->triangle[i * stride + j + 1];
    for (int i = position; i < last; ++i) {
        double *upper = q->triangle + i * stride + i, *lower = upper + stride;
        const double length = sqrt(*upper * *upper + *lower * *lower), cosine = *upper / length, sine = *lower / length;
        rotate(last - i, cosine, sine, upper, lower);
        rotate(q->size, cosine, sine, q->basis + i * q->size, q->basis + (i + 1) * q->size);
        rotate(1, cosine, sine, q->coordinates + i, q->coordinates + i + 1);
        q->multiplier[i] = q->multiplier[i + 1];
        q->label[i] = q->label[i + 1];
    }
    add_scaled(q->size, q->coordinates[last], q->basis + last * q->size, q->remainder);
}

/* Lowers row' y by `excess`, keeping the earlier rows that still matter. Returns zero if it cannot. */
static int impose(nearest *q, const double *row, double excess, int label)
{
    const double full_square = dot(q->size, row, row);
    double travelled = 0;
    split_row(q, row);
    for (;;) { /* each pass but the last drops a row */
        const double square = dot(q->size, q->remainder, q->remainder);
        const int independent = q->count < q->capacity && square > INDEPENDENCE * INDEPENDENCE * full_square;
        double step = independent ? excess / square : HUGE_VAL;
        int blocking = NONE;
        for (int i = q->count - 1; i >= q->equalities; --i) {
            const double *above = q->triangle + i * q->capacity + i;
            q->dual[i] = (q->coordinates[i] - dot(q->count - 1 - i, above + 1, q->dual + i + 1)) / *above;
            if (q->dual[i] > 0 && q->multiplier[i] < step * q->dual[i]) {
                step = larger(q->multiplier[i], 0) / q->dual[i];
                blocking = i;
            }
        }
        if (!(fabs(step) < HUGE_VAL)) return 0;
        if (independent) {
            add_scaled(q->size, -step, q->remainder, q->y);
            excess -= step * square;
        }
        for (int i = q->equalities; i < q->count; ++i) q->multiplier[i] -= step * q->dual[i];
        travelled += step;
        if (blocking != NONE) {
            drop_row(q, blocking);
            continue;
        }
        const int last = q->count++;
        const double length = sqrt(square);
        for (int j = 0; j < q->size; ++j) q->basis[last * q->size + j] = q->remainder[j] / length;
        for (int i = 0; i < last; ++i) q->triangle[i * q->capacity + last] = q->coordinates[i];
        q->triangle[last * q->capacity + last] = length;
        q->multiplier[last] = travelled;
        q->label[last] = label;
        return 1;
    }
}
