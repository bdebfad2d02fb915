"""Snapshots and weights as simulations make them, for Hypothesis to draw from."""

import numpy as np
import scipy.sparse
from hypothesis import strategies as st


def h1(m):
    """The H¹ product of linear elements on [0, 1]."""
    difference = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(m - 1, m))
    return (m * difference.T @ difference + scipy.sparse.eye_array(m) / m).tocsr()


def pulse(m, n, width):
    """It travels from left to right."""
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / width) ** 2))


KINDS = {
    "localized": lambda x, t, w: np.exp(-(((x - 0.5) / w) ** 2)) * np.sin(200 * x * t),
    "travelling": lambda x, t, w: np.exp(-(((x - t) / w) ** 2)),
    "front": lambda x, t, w: np.tanh((x - t) / w),
    "from rest": lambda x, t, w: np.maximum(t - 0.3, 0) * np.exp(-x / (w + t)),
    "smooth": lambda x, t, w: 5 * t + np.sin(3 * x * t) * w,
}


@st.composite
def simulations(draw, means=(0.0,)):
    """Snapshots in double precision, and a weight."""
    m, n = draw(st.sampled_from([(200, 60), (1200, 40), (1500, 130), (50, 150)]))
    x, t = np.linspace(0, 1, m)[:, None], np.linspace(0, 1, n)
    field = KINDS[draw(st.sampled_from(sorted(KINDS)))](
        x, t, draw(st.sampled_from([0.02, 0.1, 1.0]))
    )
    weight = draw(st.sampled_from([None, np.geomspace(1e-4, 1, m), h1(m)]))
    return field + draw(st.sampled_from(means)), weight
