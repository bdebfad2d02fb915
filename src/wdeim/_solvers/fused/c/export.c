/* The functions of the header. */

static Job job_for(const real *start, const real *params, const double *times, int count) {
    Job job = {$options};
    job.numbers = MODEL_NUMBERS, job.indices = MODEL_INDICES, job.tables = MODEL_TABLES;
    job.start = start, job.params = params, job.times = times, job.time_count = count;
    return job;
}

int ${name}_solve(const real *start, const real *params, const double *times, int count,
    real *states, real *outputs, double *failed_at) {
    Job job = job_for(start, params, times, count);
    int status, steps;
    double when, gap = INFINITE;
    vec matrices[MATRICES * N * N];
    Tile tile;
    if (count < 1 || ($steady && count > 1)) return ${NAME}_BAD_TIMES;
    EACH(i, count) {
        if (!isfinite(times[i]) || (i && times[i] <= times[i - 1])) return ${NAME}_BAD_TIMES;
        if (i) gap = fmin(gap, times[i] - times[i - 1]);
    }
    /* A function may compare t with a parameter that is rounded to single precision. */
    if (SINGLE && 2 * EPS * fmax(fabs(times[0]), fabs(times[count - 1])) < $coarse * gap) {
        job.resolution = 2 * EPS;
    }
    job.states = states, job.outputs = outputs;
    job.status = &status, job.steps = &steps, job.failed_at = failed_at ? failed_at : &when;
    solve_tile(&tile, &job, 0, matrices);
    return status;
}

#if ${NAME}_HAS_RHS
void ${name}_rhs(double t, const real *state, const real *params, real *rate) {
    const Job job = job_for(state, params, &t, 1);
    vec z[N], slope[N];
    Tile tile;
    enter(&tile, &job, 0, z);
    rhs(&tile, z, slope);
    EACH(i, K) {
        rate[i] = 0;
        EACH(j, N) rate[i] += job.numbers[READOUT_AT + j * (K + O) + i] * slope[j];
    }
}
#endif
