/* Fixed explicit and IMEX steps. Each can also estimate |h lambda|. */

/* A change of the state, and the change of h f that it made. Their ratio estimates |h lambda|. */
typedef struct { vec cause[N], effect[N]; } Response;
/* Euler's method has one evaluation in a step, so it compares with the step before. */
typedef struct { vec state[N], slope[N]; } Before;

/* Prepare for steps of a new length. The result marks the lanes with a singular matrix. */
FUNCTION mask prepare_steps(Tile *m, vec h) {
    if (!IMEX || (VARIES && !m->frozen)) return NO_LANES;
    return invert_linear_part(m, splat(1), (real)TUNED(tableaux, GAMMA) * h);
}

#if defined(RK4)
INLINE void advance(Tile *m, const double *t, vec h, vec *a, Before *before, Response *r) {
    VECTOR(k1); VECTOR(k2); VECTOR(k3); VECTOR(z); VECTOR(k4);
    const vec half = h / 2, sixth = h / 6;
    (void)before;
    set_time(m, t[0]);
    rhs(m, a, k1);
    UNROLL EACH(i, N) z[i] = a[i] + half * k1[i];
    set_time(m, t[1]);
    rhs(m, z, k2);
    UNROLL EACH(i, N) z[i] = a[i] + half * k2[i];
    rhs(m, z, k3);
    UNROLL EACH(i, N) z[i] = a[i] + h * k3[i];
    set_time(m, t[2]);
    rhs(m, z, k4);
    UNROLL EACH(i, N) a[i] += sixth * (2 * (k2[i] + k3[i]) + k1[i] + k4[i]);
    if (r) EACH(i, N) r->cause[i] = half * (k2[i] - k1[i]), r->effect[i] = h * (k3[i] - k2[i]);
}
#define INNER_NODE 0.5

#elif IMEX
FUNCTION void solve_linear_part(Tile *m, vec h, const vec *known, vec *z) {
    mask singular = NO_LANES;
    if (VARIES && !m->frozen) singular = invert_linear_part(m, splat(1), (real)TUNED(tableaux, GAMMA) * h);
    times(z, m->inverse, known);
    if (VARIES) EACH(i, N) z[i] = pick(singular, splat(NO_NUMBER), z[i]);
}

/* The (2,2,2) scheme of Ascher, Ruuth and Spiteri: A implicit, all the rest explicit. */
INLINE void advance(Tile *m, const double *t, vec h, vec *a, Before *before, Response *r) {
    const real diagonal = (real)TUNED(tableaux, GAMMA), delta = (real)(1 - 1 / (2 * TUNED(tableaux, GAMMA)));
    VECTOR(early); VECTOR(late); VECTOR(first); VECTOR(known); VECTOR(stage);
    (void)before;
    set_time(m, t[0]);
    sample(m, a);
    lifted(m, early);
    EACH(i, N) first[i] = h * (early[i] + m->source[i]), known[i] = a[i] + diagonal * first[i];
    set_time(m, t[1]);
    solve_linear_part(m, h, known, stage);
    sample(m, stage);
    lifted(m, late);
    if (r) EACH(i, N) r->cause[i] = stage[i] - a[i], r->effect[i] = h * (late[i] - early[i]);
    EACH(i, N) {
        const vec implicit = (1 - diagonal) / diagonal * (stage[i] - known[i]);
        known[i] = a[i] + delta * first[i] + (1 - delta) * h * (late[i] + m->source[i]) + implicit;
    }
    if (VARIES) set_time(m, t[2]);
    solve_linear_part(m, h, known, a);
}
#define INNER_NODE TUNED(tableaux, GAMMA)

#elif defined(EXPLICIT_EULER)
INLINE void advance(Tile *m, const double *t, vec h, vec *a, Before *before, Response *r) {
    VECTOR(slope);
    set_time(m, t[0]);
    rhs(m, a, slope);
    if (r) EACH(i, N) {
        r->cause[i] = a[i] - before->state[i];
        r->effect[i] = h * (slope[i] - before->slope[i]);
    }
    copy(before->state, a);
    copy(before->slope, slope);
    EACH(i, N) a[i] += h * slope[i];
}
#define INNER_NODE 0
#endif

/* A state and its slope, for Euler's first step to compare with. */
FUNCTION void look_ahead(Tile *m, double t, vec h, const vec *a, Before *before) {
    set_time(m, t);
    rhs(m, a, before->slope);
    EACH(i, N) before->state[i] = a[i] + h * before->slope[i];
    rhs(m, before->state, before->slope);
}
