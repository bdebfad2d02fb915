/* The chord method (simplified Newton): one inverse Jacobian serves many stages and steps. */

/* The step size of the cached inverse, where 0 asks for a new one; and the iterations that it has wasted. */
typedef struct { vec step, wasted; } Reuse;

/* Inverting costs about as much as N iterations. */
INLINE mask is_stale(Reuse reuse, vec step, real mismatch, int if_slow) {
    const mask unfit = v_fabs(reuse.step - step) > mismatch * step;
    return if_slow ? unfit | (reuse.wasted > splat(N)) : unfit;
}

FUNCTION void renew(Tile *m, Reuse *reuse, mask needed, const Equation *e, Linearization *at) {
    linearize(m, e, e->known, 1, m->first, at);
    EACH(i, N) EACH(j, N) {
        AT(m->inverse, i, j) = pick(needed, AT(m->first, i, j), AT(m->inverse, i, j));
    }
    reuse->step = pick(needed, e->step, reuse->step);
    reuse->wasted = pick(needed, splat(0), reuse->wasted);
}

FUNCTION void forget_inverse(Tile *m, Reuse *reuse) {
    reuse->step = reuse->wasted = splat(0);
    EACH(i, N) EACH(j, N) AT(m->inverse, i, j) = splat(0);
}

/* The first update of a guess. The caller can choose the allowed errors from its result. */
FUNCTION void begin_chord(Tile *m, const Equation *e, Iterate *p) {
    residual_of(m, e, p->z, p->residual);
    times(p->update, m->inverse, p->residual);
    EACH(i, N) p->z[i] -= p->update[i];
}

INLINE vec weighted_size(Tile *m, const vec *update, const vec *weights) {
    VECTOR(weighted);
    EACH(i, N) weighted[i] = update[i] * weights[i];
    (void)m;
    return largest(weighted);
}

/* Go on from `begin_chord`, and mark the lanes that have converged. The first two updates can suggest a
 * faster contraction than follows, so the rate has a lower bound. */
FUNCTION mask finish_chord(Tile *m, const Equation *e, Iterate *p, const vec *allowed,
                           real least_rate, mask wanted, int limit, Reuse *reuse) {
    VECTOR(slack); VECTOR(weights);
    mask active = wanted, moving = ALL_LANES, converged = NO_LANES;
    EACH(i, N) {
        const vec plausible = (real)TUNED(chord, PLAUSIBLE_RESIDUAL) * allowed[i];
        slack[i] = smaller(v_fabs(p->residual[i]) / 2, plausible) + allowed[i];
        weights[i] = 1 / allowed[i];
    }
    vec before = weighted_size(m, p->update, weights);
    for (int count = 1; count == 1 || (count < limit && any_lane(active)); count++) {
        residual_of(m, e, p->z, p->residual);
        times(p->update, m->inverse, p->residual);
        const vec size = weighted_size(m, p->update, weights), rate = size / before;
        const vec left = size * pick(rate > least_rate, rate / (1 - rate), splat(least_rate));
        const mask contracting = rate < (real)TUNED(chord, SLOWEST_RATE);
        const mask slight = (size <= 1) | (contracting & (left <= 1));
        /* While the iteration contracts, one more update is cheaper than a test for a nearby root. */
        converged |= is_near_root(m, e, p, slack, size, active & slight, NOT(contracting));
        EACH(i, N) p->z[i] = pick(moving, p->z[i] - p->update[i], p->z[i]);
        if (count > 1) reuse->wasted += truth(active);
        moving = active = active & NOT(converged) & (contracting | slight);
        before = size;
    }
    reuse->step = pick(wanted & NOT(converged), splat(0), reuse->step);
    return converged;
}

/* rhs(z) by the stage's equation. Evaluating it would multiply z's error by the stiffness. */
FUNCTION void stage_slope(const Equation *e, const vec *z, vec *slope) {
    const vec rate = 1 / pick(e->step > 0, e->step, splat(1));
    EACH(i, N) slope[i] = rate * (z[i] - e->known[i]);
}

/* y = a + h sum(weights[j] slopes[j]), where a may be null and the slopes follow each other. */
FUNCTION void combine(vec *y, const vec *a, vec h, const real *weights, const vec *slopes,
                      int count) {
    EACH(i, N) {
        vec sum = splat(0);
        EACH(j, count) sum += weights[j] * slopes[j * N + i];
        y[i] = a ? a[i] + h * sum : h * sum;
    }
}
