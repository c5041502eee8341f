/* What W has to hold, how near that comes to its edge, and covering it when it is outside.
 *
 * W keeps a tiny clearance, so that rounding cannot cut a sample off. Covering gives all of it, a step aims at
 * a share and must keep a smaller one, and below a smaller one still the set is enlarged again. */

#define AIMED_SHARE 0.6
#define KEPT_SHARE 0.4
#define LEAST_SHARE 0.1

/* A facet's normal as a direction among the hull's points, which may include the state and the action. */
static void lift_normal(const learner *l, const double *normal, double *direction)
{
    const setting *is = &l->is;
    const int nw = is->disturbances, nz = stage_size(l);
    copy(nw, normal, direction);
    for (int j = 0; is->at_model != NONE && j < nz; ++j) {
        direction[nw + j] = 0;
        for (int i = 0; i < nw; ++i) direction[nw + j] -= normal[i] * (l->data[is->at_model + i * nz + j] - is->model[i * nz + j]);
    }
}

static const double *farthest_of(int count, int dimension, const double *points, const double *direction)
{
    const double *farthest = points;
    double most = -HUGE_VAL;
    for (const double *point = points; point < points + (size_t)count * dimension; point += dimension) {
        const double reach = dot(dimension, direction, point);
        if (reach > most) {
            most = reach;
            farthest = point;
        }
    }
    return farthest;
}

/* Puts in l->w the farthest disturbance along a facet's normal. Returns the hull's point that it comes from,
 * or NULL if it is the prior's. */
static const double *farthest_disturbance(learner *l, int facet)
{
    const setting *is = &l->is;
    const hull_contents *samples = &l->samples->is;
    const int nw = is->disturbances;
    const double *normal = normal_of(l, facet), *point = NULL;
    if (samples->count > 0) {
        lift_normal(l, normal, l->direction);
        if (samples->facets > 0) farthest_in_envelope(samples, facet, l->direction, l->point);
        point = samples->facets > 0 ? l->point : farthest_of(samples->count, samples->dimension, samples->points, l->direction);
        disturbance_of(l, point, l->w);
        for (int j = 0; j < nw; ++j) l->w[j] += normal[j] == 0 ? 0 : copysign(is->margin[j], normal[j]);
    }
    if (is->prior_count == 0) return point;
    copy(nw, farthest_of(is->prior_count, nw, is->prior, normal), l->pushed);
    for (int j = 0; j < nw; ++j) l->pushed[j] += normal[j] == 0 ? 0 : copysign(is->prior_margin[j], normal[j]);
    if (point && dot(nw, normal, l->w) >= dot(nw, normal, l->pushed)) return point;
    copy(nw, l->pushed, l->w);
    return NULL;
}

static double facet_clearance(const learner *l, int facet)
{
    double clearance = l->is.clearance * (l->lengths[facet] + fabs(l->data[l->is.at_m + facet]));
    for (int j = 0; j < l->is.disturbances; ++j) clearance += fabs(normal_of(l, facet)[j]) * l->is.rounding[j] / LEAST_SHARE;
    return clearance;
}

static inline double facet_excess(const learner *l, int facet)
{
    return dot(l->is.disturbances, normal_of(l, facet), l->w) - l->data[l->is.at_m + facet];
}

static inline int has_duties(const learner *l) { return l->samples->is.count + l->is.prior_count > 0; }

/* A set of vertices has no normals to look along, so it is tested on each corner of each point's box. */
static int corners_of_box(const learner *l, int index)
{
    const double *margin = index < l->samples->is.count ? l->is.margin : l->is.prior_margin;
    int corners = 1;
    for (int j = 0; j < l->is.disturbances; ++j) corners *= margin[j] > 0 ? 2 : 1;
    return corners;
}

/* As farthest_disturbance, for one such corner. */
static const double *corner_disturbance(learner *l, int index, int corner)
{
    const hull_contents *samples = &l->samples->is;
    const double *point = index < samples->count ? samples->points + index * samples->dimension : NULL;
    const double *margin = point ? l->is.margin : l->is.prior_margin;
    if (point)
        disturbance_of(l, point, l->w);
    else
        copy(l->is.disturbances, l->is.prior + (index - samples->count) * l->is.disturbances, l->w);
    for (int j = 0; j < l->is.disturbances; ++j) {
        if (!(margin[j] > 0)) continue;
        l->w[j] += corner % 2 ? margin[j] : -margin[j];
        corner /= 2;
    }
    return point;
}

static void push_outward(learner *l, double share)
{
    for (int j = 0; j < l->is.disturbances; ++j) l->pushed[j] = l->w[j] + share * l->is.clearance * (l->w[j] - l->pivot[j]);
}

static int is_outside_vertices(learner *l, double share)
{
    push_outward(l, share);
    return is_outside(&l->corners, l->is.set_size, l->data + l->is.at_vertices, NONE, l->pushed, 0.999);
}

static void cover_pushed(learner *l)
{
    (void)l->is.mpc.cover(l->is.mpc.workspace, l->pushed);
    l->is.mpc.data(l->is.mpc.workspace, l->data);
}

/* Enlarges W wherever it lacks its clearance. l->data must be the controller's. */
static void cover_duties(learner *l)
{
    const setting *is = &l->is;
    if (!has_duties(l)) return;
    measure_set(l);
    for (int index = 0; is->at_vertices != NONE && index < l->samples->is.count + is->prior_count; ++index) {
        for (int corner = corners_of_box(l, index) - 1; corner >= 0; --corner) {
            (void)corner_disturbance(l, index, corner);
            if (!is_outside_vertices(l, LEAST_SHARE)) continue;
            push_outward(l, 1);
            cover_pushed(l);
        }
    }
    for (int i = 0; is->at_vertices == NONE && i < is->set_size; ++i) {
        (void)farthest_disturbance(l, i);
        const double clearance = facet_clearance(l, i), length = l->lengths[i];
        if (length == 0 || facet_excess(l, i) <= -LEAST_SHARE * clearance) continue;
        for (int j = 0; j < is->disturbances; ++j)
            l->pushed[j] = l->w[j] + clearance / length * (normal_of(l, i)[j] * l->units[j] / length) * l->units[j];
        cover_pushed(l);
    }
}

/* The disturbance of a transition under the first model, and the size of its terms. */
static void explain(const learner *l, double *transition, double *w, double *sizes)
{
    const setting *is = &l->is;
    const int nz = stage_size(l);
    const double *next = next_state_of(l, transition);
    clear(is->disturbances, w);
    clear(is->disturbances, sizes);
    for (int i = 0; i < is->states; ++i) {
        const double residual = next[i] - (dot(nz, is->model + i * nz, transition) + is->drift[i]);
        double size = fabs(next[i]) + fabs(is->drift[i]);
        for (int j = 0; j < nz; ++j) size += fabs(is->model[i * nz + j] * transition[j]);
        for (int j = 0; j < is->disturbances; ++j) {
            const double share = is->entry_inverse[j * is->states + i];
            if (share == 0) continue;
            w[j] += share * residual;
            sizes[j] += fabs(share) * size;
        }
    }
}

/* Stores the transition as a point: its disturbance under the first model, and then (s, a) if A or B can change. */
static int take_in(learner *l, double *transition)
{
    const setting *is = &l->is;
    const int nw = is->disturbances, nz = stage_size(l);
    hull *samples = l->samples;
    explain(l, transition, l->point, l->sizes);
    copy(nz, transition, l->point + nw);
    disturbance_of(l, l->point, l->w);
    /* Squares of it must not overflow either. */
    if (!(dot(nw, l->w, l->w) < HUGE_VAL) || is->mpc.cover(is->mpc.workspace, l->w) == NOT_FINITE) return NONE;
    is->mpc.data(is->mpc.workspace, l->data);
    for (int i = 0; i < nw; ++i) is->rounding[i] = larger(is->rounding[i], DBL_EPSILON * l->sizes[i]);
    if (hull_add(samples, l->point) < 0) return OUT_OF_MEMORY;
    if (samples->limit > 0 && samples->is.count >= samples->limit && samples->is.facets == 0) {
        if (hull_reserve(samples, 0, is->set_size) < 0) return OUT_OF_MEMORY;
        for (int i = 0; i < is->set_size; ++i) lift_normal(l, normal_of(l, i), samples->is.normals + i * samples->is.dimension);
        fold(&samples->is, is->set_size);
    }
    return 0;
}

/* Returns whether the controller is certified afterwards, NONE if a transition is not finite, or OUT_OF_MEMORY. */
int learner_record(learner *l, double *transitions, int count)
{
    int outcome = 0;
    if (!all_finite(count * transition_size(l), transitions)) return NONE;
    l->is.mpc.data(l->is.mpc.workspace, l->data);
    for (int n = 0; n < count && outcome == 0; ++n) outcome = take_in(l, transitions + n * transition_size(l));
    cover_duties(l);
    return outcome < 0 ? outcome : l->is.mpc.certified(l->is.mpc.workspace);
}

void learner_middle(learner *l, double *parameters, double *w)
{
    l->is.mpc.expand(l->is.mpc.workspace, parameters, l->data);
    measure_set(l);
    copy(l->is.disturbances, l->pivot, w);
}

void learner_tightest(learner *l, double *parameters, double *m)
{
    l->is.mpc.expand(l->is.mpc.workspace, parameters, l->data);
    measure_set(l);
    for (int i = 0; i < l->is.set_size; ++i) {
        (void)farthest_disturbance(l, i);
        m[i] = dot(l->is.disturbances, normal_of(l, i), l->w) + facet_clearance(l, i);
    }
}
