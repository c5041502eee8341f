/* Vectors, and memory for them. */

enum { NONE = -1, OUT_OF_MEMORY = -2 };

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

static inline void copy(int n, const double *from, double *to)
{
    for (int i = 0; i < n; ++i) to[i] = from[i];
}

static inline void clear(int n, double *to)
{
    for (int i = 0; i < n; ++i) to[i] = 0;
}

static inline void scale_by(int n, double factor, double *vector)
{
    for (int i = 0; i < n; ++i) vector[i] *= factor;
}

static inline void add_scaled(int n, double factor, const double *restrict from, double *restrict to)
{
    for (int i = 0; i < n; ++i) to[i] += factor * from[i];
}

static inline double dot(int n, const double *a, const double *b)
{
    double sums[4] = {0};
    int i = 0;
    for (; i + 4 <= n; i += 4)
        for (int j = 0; j < 4; ++j) sums[j] += a[i + j] * b[i + j];
    for (; i < n; ++i) sums[0] += a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

static inline double length_of(int n, const double *a) { return sqrt(dot(n, a, a)); }

static inline int all_finite(int n, const double *a)
{
    int finite = 1;
    for (int i = 0; i < n; ++i) finite &= fabs(a[i]) < HUGE_VAL;
    return finite;
}

static inline void rotate(int n, double cosine, double sine, double *a, double *b)
{
    for (int i = 0; i < n; ++i) {
        const double first = a[i];
        a[i] = cosine * first + sine * b[i];
        b[i] = cosine * b[i] - sine * first;
    }
}

/* Zeroed vectors that are freed together. */
typedef struct {
    void *blocks[64];
    int count, failed;
} pool;

static void *take(pool *memory, size_t count)
{
    void *block = calloc(count + 1, sizeof(double));
    memory->blocks[memory->count++] = block;
    memory->failed |= !block;
    return block;
}

static void release(pool *memory)
{
    while (memory->count > 0) free(memory->blocks[--memory->count]);
}
