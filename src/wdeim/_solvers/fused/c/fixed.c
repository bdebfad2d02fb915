/* Integration with fixed steps: the loops over output times and over the steps between them. */

FUNCTION void integrate(Tile *m, vec *a) {
    const Job *job = m->job;
    const int intervals = (int)job->time_count - 1;
    const double *t = job->times, span = t[intervals] - t[0];
    mask well = ALL_LANES;
    LOCAL(Stepper, stepper, 1);
    begin_steps(m, stepper, a);
    record_all(m, a, 0);
    EACH_LANE m->failed_at[l] = t[intervals];
    for (int n = 0; n < intervals && any_lane(well); n++) {
        const Window window = between(job, t[n], t[n + 1]);
        const double size = job->evenly_spaced ? span / (intervals * job->substeps)
                                               : (t[n + 1] - t[n]) / job->substeps;
        for (long long i = 0; i < job->substeps && any_lane(well); i++) {
            if (STOPPED) return;
            take_step(m, stepper, window, t[n] + i * size, size, n * job->substeps + i, a);
            /* NaN reaches all rows in the next product, so one row tells. */
            const mask lost = well & NOT(is_finite(a[0]) & (m->status == 0));
            if (any_lane(lost)) EACH_LANE if (LANE(lost)) m->failed_at[l] = t[n] + i * size;
            well &= NOT(lost);
        }
        record_all(m, a, n + 1);
    }
    const mask ended = is_finite(largest(a));
    end_steps(m, stepper, ended);
    m->status = flag(m->status, NOT(ended), NOT_FINITE);
}
