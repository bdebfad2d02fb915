/* Damped Newton iteration, with a new Jacobian each time. */

/* A damped update, and what came of it. `next.update` is the one that would follow. */
typedef struct {
    Iterate next;
    vec update[N], scale[N], allowed[N], next_size;
    mask slight, better;
} Trial;

/* No relative test is met on the way to 0, so 0 itself is tried. */
FUNCTION void try_zero_roots(Tile *m, const Equation *e, Iterate *p, const vec *guess) {
    VECTOR(zeroed); VECTOR(there);
    mask solved = NO_LANES;
    EACH(i, N) {
        const mask vanishing = v_fabs(p->z[i]) <= 4 * newton_tolerance(m) * v_fabs(guess[i]);
        zeroed[i] = pick(vanishing, splat(0), p->z[i]);
        solved |= vanishing & (p->z[i] != 0);
    }
    if (!any_lane(solved)) return;
    residual_of(m, e, zeroed, there);
    EACH(i, N) {
        solved &= v_fabs(there[i]) <= pick(zeroed[i] == p->z[i], v_fabs(p->residual[i]), splat(0));
    }
    copy_where(solved, p->z, zeroed);
    copy_where(solved, p->residual, there);
}

/* The squared norm of a residual without its rounding error, in units against overflow. */
FUNCTION vec excess_of(const vec *residual, const Linearization *at, vec unit) {
    vec sum = splat(0);
    EACH(i, N) {
        const vec excess = larger(v_fabs(residual[i]) - rounding(at->terms[i]), splat(0)) / unit;
        sum += excess * excess;
    }
    return sum;
}

FUNCTION void try_update(Tile *m, const Equation *e, const Linearization *at, const Iterate *p,
                         const vec *guess, vec damping, mask by_updates, Trial *s) {
    vec size = splat(0), unit = largest(p->residual);
    Iterate *next = &s->next;
    times(s->update, m->first, p->residual);
    EACH(i, N) next->z[i] = p->z[i] - s->update[i];
    const vec whole = largest(next->z);
    s->slight = ALL_LANES;
    EACH(i, N) {
        s->scale[i] = scale_of(next->z[i], at->reach[i], whole);
        s->allowed[i] = newton_tolerance(m) * s->scale[i] + rounding(at->reach[i]);
        s->slight &= v_fabs(s->update[i]) <= s->allowed[i];
    }
    EACH(i, N) next->z[i] = p->z[i] - pick(s->slight, splat(1), damping) * s->update[i];
    residual_of(m, e, next->z, next->residual);
    try_zero_roots(m, e, next, guess);
    times(next->update, m->first, next->residual);
    s->next_size = splat(0);
    EACH(i, N) {
        const vec allowed = pick(s->allowed[i] > 0, s->allowed[i], splat(1));
        size = larger(size, v_fabs(s->update[i] / allowed));
        s->next_size = larger(s->next_size, v_fabs(next->update[i] / allowed));
    }
    /* The residual depends on the units of the equations. The next update does not. */
    unit = pick(unit > 0, unit, splat(1));
    s->better = excess_of(next->residual, at, unit) < excess_of(p->residual, at, unit);
    s->better |= by_updates & (2 * s->next_size < size);
}

FUNCTION mask has_converged(Tile *m, const Equation *e, const Linearization *at, const Iterate *p,
                            const Trial *s, const vec *peak, const vec *earlier, vec guess_size,
                            mask last) {
    const real tolerance = newton_tolerance(m);
    const mask stalled = last | NOT(s->better);
    /* When no iteration is left, the next update may stand in for this one. And rounding inside
     * a user's function is not among the terms, but shows as a stall. */
    const vec typical = (real)pow(EPS, 0.75) * ((real)m->job->typical_size + guess_size);
    const mask negligible = largest(s->update) <= tolerance * at->size + typical;
    const mask settled = s->slight | (last & (s->next_size <= 1)) | (stalled & negligible);
    mask lost = earlier ? stalled : NO_LANES;
    VECTOR(slack);
    EACH(i, N) {
        /* At a double root the residual never changes sign. It falls slowly, to nearly nothing. */
        const mask twofold = s->slight & (10 * v_fabs(s->next.residual[i]) >= v_fabs(p->residual[i]));
        slack[i] = rounding(at->terms[i]) + tolerance * e->inertia * s->scale[i];
        slack[i] += pick(twofold, rounding(peak[i]), splat(0));
        if (earlier) {
            lost &= v_fabs(s->update[i]) <= s->allowed[i] + rounding(earlier[i]);
            lost &= v_fabs(p->residual[i]) <= slack[i] + tolerance * earlier[i];
        }
    }
    return lost | is_near_root(m, e, &s->next, slack, s->next_size, settled, settled);
}

/* Replace z by the root for those `wanted`, and give their status. A `hurried` solve gives up early.
 * `earlier` may be null, or the sizes that the unknowns have had in a run. */
FUNCTION vec newton(Tile *m, const Equation *e, const vec *guess, vec *z, mask wanted, int hurried,
                    const vec *earlier) {
    const long long usual = hurried ? TUNED(newton, HURRIED_ITERATIONS) : TUNED(newton, MAX_ITERATIONS);
    const long long limit = m->job->newton_iterations ? m->job->newton_iterations : usual;
    const real growth = TUNED(newton, DAMPING_FACTOR);
    VECTOR(peak);
    vec damping = splat(1);
    LOCAL(Linearization, at, 1);
    LOCAL(Iterate, p, 1);
    LOCAL(Trial, s, 1);
    copy(p->z, guess);
    residual_of(m, e, p->z, p->residual);
    EACH(i, N) peak[i] = v_fabs(p->residual[i]);
    mask active = wanted & is_finite(largest(p->residual)), by_updates = hurried ? active : NO_LANES;
    vec status = flag(splat(0), wanted & NOT(active), NOT_FINITE);
    for (long long count = 0; any_lane(active) && !STOPPED; count++) {
        const mask last = count == limit - 1 ? ALL_LANES : NO_LANES;
        linearize(m, e, p->z, 1, m->first, at);
        try_update(m, e, at, p, guess, damping, by_updates, s);
        const mask exact = largest(p->residual) == 0, now_exact = largest(s->next.residual) == 0;
        mask converged = has_converged(m, e, at, p, s, peak, earlier, largest(guess), last);
        converged = exact | (NOT(at->singular) & (converged | now_exact));
        const mask moved = active & NOT(exact) & (converged | s->better);
        EACH(i, N) s->next.z[i] -= pick(converged & NOT(now_exact), s->next.update[i], splat(0));
        copy_where(moved, p->z, s->next.z);
        copy_where(moved, p->residual, s->next.residual);
        EACH(i, N) peak[i] = larger(peak[i], v_fabs(p->residual[i]));

        active &= NOT(converged);
        const mask spent = last | (damping < (real)TUNED(newton, LEAST_DAMPING));
        const mask given_up = active & (spent | NOT(is_finite(largest(s->update))));
        status = flag(flag(status, given_up & at->singular, SINGULAR), given_up, NEWTON_FAILED);
        active &= NOT(given_up);
        mask crawling = NOT(by_updates);
        if (count < TUNED(newton, CRAWLING_ITERATIONS)) crawling &= damping < (real)TUNED(newton, CRAWLING_DAMPING);
        damping = pick(moved, smaller(growth * damping, splat(1)), damping / growth);
        damping = pick(crawling, splat(1), damping);
        by_updates |= crawling;
    }
    copy_where(wanted, z, p->z);
    return status;
}
