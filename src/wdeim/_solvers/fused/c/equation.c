/* The equation of an implicit stage or a steady state, its inverse Jacobian, and its rounding. */

/* inertia (z - known) = step rhs(z) */
typedef struct {
    const vec *known;
    vec step, inertia;
} Equation;

/* An equation near a point: the sum of the magnitudes of the terms in each row; how far each
 * unknown moves if these change by their own size; and the same without the nonlinear terms. */
typedef struct {
    vec terms[N], reach[N], lasting_reach[N], size;
    mask singular;
} Linearization;

INLINE vec rounding(vec sizes) { return (real)(TUNED(equation, ROUNDINGS) * EPS) * sizes; }

/* What an unknown is measured against: itself, or the larger ones that it is coupled to. */
INLINE vec scale_of(vec z, vec reach, vec size) { return larger(v_fabs(z), smaller(reach, size)); }

INLINE real newton_tolerance(const Tile *m) {
    return (real)(m->job->newton_tolerance ? m->job->newton_tolerance : sqrt(EPS));
}

FUNCTION void residual_of(Tile *m, const Equation *e, const vec *z, vec *residual) {
    rhs(m, z, residual);
    EACH(i, N) residual[i] = e->inertia * (z[i] - e->known[i]) - e->step * residual[i];
}

/* Invert the Jacobian, or just its linear part. Unless `at` is null, judge it too. */
FUNCTION void linearize(Tile *m, const Equation *e, const vec *z, int nonlinear, vec *inverse,
                        Linearization *at) {
    VECTOR(lasting);
    vec nearness = splat(0);
    if (nonlinear) take_partials(m, z);
    shifted_jacobian(m, inverse, e->inertia, e->step, nonlinear);
    if (at && nonlinear) sample(m, z);
    if (at) EACH(i, N) {
        vec others = v_fabs(m->source[i]);
        if (nonlinear) EACH(j, S) others += v_fabs(LIFT[j * N + i] * SAMPLES[j]);
        lasting[i] = e->inertia * v_fabs(e->known[i]);
        at->terms[i] = e->step * others;
        EACH(j, N) {
            const vec own = v_fabs(AT(inverse, i, j)), linear = e->step * magnitude(m, i, j);
            AT(m->second, i, j) = own + linear;
            lasting[i] += linear * v_fabs(z[j]);
            at->terms[i] += own * v_fabs(z[j]);
        }
        at->terms[i] += lasting[i];
    }
    invert(m, inverse);
    if (!at) return;
    magnitudes_times(at->reach, inverse, at->terms);
    magnitudes_times(at->lasting_reach, inverse, lasting);
    at->size = largest(z);
    /* Near a singularity this trace is the reciprocal of the distance to it, entry by entry. */
    EACH(i, N) EACH(j, N) nearness += v_fabs(AT(inverse, j, i)) * AT(m->second, i, j);
    at->singular = NOT((real)(TUNED(equation, SINGULAR_WITHIN) * EPS) * nearness < 1);
}

/* Cache the inverse of inertia I - step A. The result marks the lanes in which that is singular. */
FUNCTION mask invert_linear_part(Tile *m, vec inertia, vec step) {
    const Equation e = {m->source, step, inertia};
    LOCAL(Linearization, at, 1);
    linearize(m, &e, m->source, 0, m->inverse, at);
    return at->singular;
}

/* A point of an iteration, and the update that leads on from it. */
typedef struct { vec z[N], residual[N], update[N]; } Iterate;

/* Who of those `asked` has a root close to the point, given an update of `size` allowed errors.
 * In each row the residual is within `slack`, or for those to be `probed`, is seen to pass
 * through zero and go on as the Jacobian says. */
FUNCTION mask is_near_root(Tile *m, const Equation *e, const Iterate *p, const vec *slack, vec size,
                           mask asked, mask probed) {
    const vec distance = splat(TUNED(equation, PROBE_DISTANCE));
    VECTOR(beyond); VECTOR(there);
    mask settled = asked, trend = asked & probed;
    if (!any_lane(asked)) return asked;
    EACH(i, N) settled &= v_fabs(p->residual[i]) <= slack[i];
    if (!any_lane(trend & NOT(settled))) return settled;
    const vec away = pick((size > 0) & (size * distance < 1), 1 / size, distance);
    EACH(i, N) beyond[i] = p->z[i] - away * p->update[i];
    residual_of(m, e, beyond, there);
    EACH(i, N) {
        const vec here = v_fabs(p->residual[i]), miss = there[i] + (away - 1) * p->residual[i];
        trend &= (here <= slack[i]) | (2 * v_fabs(miss) <= away * here);
    }
    return settled | trend;
}
