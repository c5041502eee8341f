/* The scaled norm: a move y changes the parameters by S y, and |y| does not depend on units.
 *
 * Most entries have a fixed scale. A facet tilts about the middle of the samples, and moves in units of the
 * set's present size. H moves as L Y L', where L L' is H less its floor, so a short move keeps it definite. */

/* The disturbance that a point of the hull is, under the model in l->data. */
static void disturbance_of(const learner *l, const double *point, double *w)
{
    const setting *is = &l->is;
    const int nw = is->disturbances, nz = stage_size(l);
    copy(nw, point, w);
    for (int i = 0; i < nw; ++i) {
        if (is->at_b != NONE) w[i] -= l->data[is->at_b + i] - is->drift[i];
        for (int j = 0; is->at_model != NONE && j < nz; ++j)
            w[i] -= (l->data[is->at_model + i * nz + j] - is->model[i * nz + j]) * point[nw + j];
    }
}

static double scaled_length(const learner *l, const double *normal)
{
    double square = 0;
    for (int j = 0; j < l->is.disturbances; ++j) square += normal[j] * l->units[j] * normal[j] * l->units[j];
    return sqrt(square);
}

/* Finds the set's half-width along each axis, roughly, and a point in its middle. */
static void measure_set(learner *l)
{
    const setting *is = &l->is;
    const hull_contents *samples = &l->samples->is;
    const int nw = is->disturbances, by_vertices = is->at_vertices != NONE;
    const int count = by_vertices ? is->set_size : samples->count, stride = by_vertices ? nw : samples->dimension;
    const double *points = by_vertices ? l->data + is->at_vertices : samples->points;
    double widest = 0, size = 0;
    for (int j = 0; j < stride; ++j) {
        double sum = 0, low = HUGE_VAL, high = -HUGE_VAL;
        for (int v = 0; v < count; ++v) {
            sum += points[v * stride + j];
            low = smaller(low, points[v * stride + j]);
            high = larger(high, points[v * stride + j]);
        }
        l->point[j] = count > 0 ? sum / count : 0;
        if (j >= nw) continue;
        l->units[j] = by_vertices ? (high - low) / 2 : larger(is->widths[j], high - low);
        widest = larger(widest, l->units[j]);
    }
    if (by_vertices) {
        copy(nw, l->point, l->pivot);
        return;
    }
    disturbance_of(l, l->point, l->pivot);
    for (int j = 0; j < nw; ++j) /* what rounding leaves across a flat set is no width */
        if (!(l->units[j] > 1e-12 * widest)) l->units[j] = widest > 0 ? widest : 1;
    for (int i = 0; i < is->set_size; ++i) {
        l->lengths[i] = scaled_length(l, normal_of(l, i));
        if (l->lengths[i] > 0) size += fabs(l->data[is->at_m + i] - dot(nw, normal_of(l, i), l->pivot)) / l->lengths[i];
    }
    size = larger(size / is->set_size, 1e-6);
    scale_by(nw, size, l->units);
    scale_by(is->set_size, size, l->lengths);
}

/* Factors matrix - floor = L L', with a zero column where it is singular. Returns NONE, or the row at which it
 * turns out to be indefinite. */
static int factor_above_floor(int n, const double *matrix, const double *floor, double *root)
{
    clear(n * n, root);
    for (int i = 0; i < n; ++i) {
        double *row = root + i * n;
        for (int j = 0; j < i; ++j)
            if (root[j * n + j] > 0) row[j] = (matrix[i * n + j] - floor[i * n + j] - dot(j, row, root + j * n)) / root[j * n + j];
        const double square = matrix[i * n + i] - floor[i * n + i] - dot(i, row, row), rounding = 1e-12 * matrix[i * n + i];
        if (square < -1000 * fabs(rounding)) return i;
        row[i] = square > rounding ? sqrt(square) : 0;
    }
    return NONE;
}

/* The metric at the parameters whose data are in l->data. */
static void choose_metric(learner *l)
{
    const setting *is = &l->is;
    measure_set(l);
    if (is->own_H != NONE) (void)factor_above_floor(stage_size(l), l->data + is->at_H, is->least_H, l->root_H);
    if (is->own_P != NONE) (void)factor_above_floor(is->states, l->data + is->at_P, is->least_P, l->root_P);
}

/* matrix = the symmetric part of R matrix R', where R is the root or its transpose. */
static void congruence(learner *l, int n, const double *root, int transposed, double *matrix)
{
    const int down = transposed ? 1 : n, across = transposed ? n : 1;
    clear(n * n, l->half);
    clear(n * n, l->square);
    for (int i = 0; i < n; ++i)
        for (int k = 0; k < n; ++k) add_scaled(n, root[i * down + k * across], matrix + k * n, l->half + i * n);
    for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j)
            for (int k = 0; k < n; ++k) l->square[i * n + j] += l->half[i * n + k] * root[j * down + k * across];
    for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j) matrix[i * n + j] = (l->square[i * n + j] + l->square[j * n + i]) / 2;
}

/* The parts of S that depend on the parameters, or their transposes. */
static void apply_geometry(learner *l, int transposed, double *vector)
{
    const setting *is = &l->is;
    const int nw = is->disturbances;
    if (is->own_H != NONE) congruence(l, stage_size(l), l->root_H, transposed, vector + is->own_H);
    if (is->own_P != NONE) congruence(l, is->states, l->root_P, transposed, vector + is->own_P);
    for (int i = 0; i < is->set_size; ++i) {
        double *shift = is->own_m == NONE ? NULL : vector + is->own_m + i;
        if (is->own_vertices != NONE)
            for (int j = 0; j < nw; ++j) vector[is->own_vertices + i * nw + j] *= l->units[j];
        if (shift && !transposed) *shift *= l->lengths[i];
        if (is->own_M != NONE) {
            double *tilt = vector + is->own_M + i * nw;
            if (shift && transposed) add_scaled(nw, *shift, l->pivot, tilt);
            for (int j = 0; j < nw; ++j) tilt[j] *= l->lengths[i] / l->units[j];
            if (shift && !transposed) *shift += dot(nw, tilt, l->pivot);
        }
        if (shift && transposed) *shift *= l->lengths[i];
    }
}

/* parameters = base + S y */
static void apply_move(learner *l, const double *base, const double *y, double *parameters)
{
    for (int i = 0; i < l->is.parameters; ++i) parameters[i] = l->is.scale[i] * y[i];
    apply_geometry(l, 0, parameters);
    add_scaled(l->is.parameters, 1, base, parameters);
}

/* scaled = S' gradient */
void learner_scale_gradient(learner *l, double *gradient, double *scaled)
{
    copy(l->is.parameters, gradient, scaled);
    apply_geometry(l, 1, scaled);
    for (int i = 0; i < l->is.parameters; ++i) scaled[i] *= l->is.scale[i];
}
