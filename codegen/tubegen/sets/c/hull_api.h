/* The convex hull of points, as Python calls it. */

typedef struct hull hull;

/* A hull's contents. Once it is folded, the samples lie between `lower` and `upper`, with normals p <= reach. */
typedef struct {
    int dimension, count, facets;
    double *points, *witnesses, *lower, *upper, *normals, *reach;
} hull_contents;

hull *hull_new(int dimension, int limit);
void hull_free(hull *h);
int hull_add(hull *h, double *point);
int hull_reserve(hull *h, int points, int facets);
hull_contents *hull_view(hull *h);
