/* Products with the model's matrices, which all members share, and each member's own matrices. */

/* Entry (i, j) of an N by N matrix that has one of its own for each lane. */
#define AT(matrix, i, j) (matrix)[((i) * N + (j)) * SPACING]

INLINE void panel(vec *y, const vec *add, const real *a, const vec *x, int height, int columns,
                  int first, int rows) {
    vec sum[PANEL];
    UNROLL EACH(i, rows) sum[i] = add ? add[first + i] : splat(0);
    a += first;
    UNROLL_SOME EACH(j, columns) {
        UNROLL EACH(i, rows) sum[i] += a[j * height + i] * x[j];
    }
    UNROLL EACH(i, rows) y[first + i] = sum[i];
}

/* y = add + a x, for a matrix that is stored by columns. `add` may be null. The sizes have to be
 * constants, so that the sums stay in registers. */
INLINE void product(vec *y, const vec *add, const real *a, const vec *x, int height, int columns) {
    if (!height) return;
    const int panels = (height + PANEL - 1) / PANEL, rows = (height + panels - 1) / panels;
    EACH(p, height / rows) panel(y, add, a, x, height, columns, p * rows, rows);
    if (height % rows) panel(y, add, a, x, height, columns, height - height % rows, height % rows);
}

INLINE void copy(vec *to, const vec *from) { EACH(i, N) to[i] = from[i]; }
INLINE void copy_where(mask c, vec *to, const vec *from) {
    EACH(i, N) to[i] = pick(c, from[i], to[i]);
}

INLINE vec dot(const vec *x, const vec *y) {
    vec sum = splat(0);
    EACH(i, N) sum += x[i] * y[i];
    return sum;
}

/* The largest magnitude, or NaN. Two short chains of operations are faster than one of `larger`. */
FUNCTION vec largest(const vec *x) {
    vec size = splat(0), sum = size;
    EACH(i, N) {
        size = pick(v_fabs(x[i]) > size, v_fabs(x[i]), size);
        sum += v_fabs(x[i]);
    }
    return pick(sum == sum, size, sum);
}

FUNCTION void times(vec *y, const vec *matrix, const vec *x) {
    EACH(i, N) {
        vec even = splat(0), odd = N % 2 ? AT(matrix, i, N - 1) * x[N - 1] : even;
        for (int j = 0; j < N - 1; j += 2) {
            even += AT(matrix, i, j) * x[j];
            odd += AT(matrix, i, j + 1) * x[j + 1];
        }
        y[i] = even + odd;
    }
}

FUNCTION void magnitudes_times(vec *y, const vec *matrix, const vec *x) {
    EACH(i, N) {
        y[i] = splat(0);
        EACH(j, N) y[i] += v_fabs(AT(matrix, i, j) * x[j]);
    }
}

/* Line k of a matrix changes places with line `other`, which each lane has chosen for itself. */
FUNCTION void exchange(vec *matrix, int k, vec other, int columns) {
    if (!any_lane(other != splat(k))) return;
    EACH_LANE {
        const int p = (int)LANE(other);
        if (p != k) EACH(j, N) {
            vec *first = columns ? &AT(matrix, j, k) : &AT(matrix, k, j);
            vec *second = columns ? &AT(matrix, j, p) : &AT(matrix, p, j);
            const real kept = LANE(*first);
            LANE(*first) = LANE(*second);
            LANE(*second) = kept;
        }
    }
}

/* Gauss-Jordan with partial pivoting, in place. A singular matrix gives Inf or NaN. */
FUNCTION void invert(Tile *m, vec *a) {
    (void)m;
    VECTOR(pivots); VECTOR(row);
    EACH(k, N) {
        vec best = v_fabs(AT(a, k, k));
        pivots[k] = splat(k);
        for (int i = k + 1; i < N; i++) {
            const mask better = v_fabs(AT(a, i, k)) > best;
            best = pick(better, v_fabs(AT(a, i, k)), best);
            pivots[k] = pick(better, splat(i), pivots[k]);
        }
        exchange(a, k, pivots[k], 0);
        const vec scale = 1 / AT(a, k, k);
        AT(a, k, k) = splat(1);
        EACH(j, N) AT(a, k, j) = row[j] = scale * AT(a, k, j);
        EACH(i, N) if (i != k) {
            const vec factor = AT(a, i, k);
            AT(a, i, k) = splat(0);
            UNROLL EACH(j, N) AT(a, i, j) -= factor * row[j];
        }
    }
    for (int k = N - 1; k >= 0; k--) exchange(a, k, pivots[k], 1);
}
