/* Steady states: Newton, and where that fails, pseudo-transient continuation to a better guess. */

/* Implicit Euler steps, which grow as long as they succeed, follow the model to its steady state. */
FUNCTION void search(Tile *m, vec *z) {
    const real factor = TUNED(steady, STEP_FACTOR);
    const vec size = largest(z) + (real)m->job->typical_size;
    VECTOR(found);
    rhs(m, z, found);
    /* The first step would change the state by its own size, at the present speed. */
    vec inertia = largest(found) / pick(size > 0, size, splat(1));
    mask searching = ALL_LANES;
    for (int count = 0; count <= TUNED(steady, ATTEMPTS) && any_lane(searching); count++) {
        const int at_rest = count % TUNED(steady, ATTEMPTS_PER_NEWTON) == 0;
        const Equation e = {z, splat(1), at_rest ? splat(0) : inertia};
        const vec status = newton(m, &e, z, found, searching, count > 0, 0);
        const mask solved = searching & (status == 0);
        copy_where(solved, z, found);
        /* If all fails, the cause is that of the first attempt. */
        if (count == 0) m->status = status;
        else if (at_rest) m->status = pick(solved, status, m->status);
        else inertia = pick(solved, inertia / factor, inertia * factor);
        searching = (m->status != 0) & (m->status != splat(NOT_FINITE));
        if (m->job->newton_iterations) break;
    }
}

FUNCTION void integrate(Tile *m, vec *z) {
    if (S) search(m, z);
    else {
        m->status = flag(m->status, invert_linear_part(m, splat(0), splat(1)), SINGULAR);
        times(z, m->inverse, m->source);
    }
    record_all(m, z, 0);
}
