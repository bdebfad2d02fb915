"""The canonical structure of a DEIM projector (Section 3 of the paper), in any weight."""

from __future__ import annotations

import numpy as np

from .._backend.arrays import eps, like, namespace, to_host
from .._backend.entrance import entrance
from .._backend.records import Record, static
from .._backend.rows import inner, times
from .._backend.types import Array, present
from .._checks import require_type
from .._pod.basis import basis_form
from .._weights.factors import Functionals
from .._weights.weighted_qr import polish, weighted_svd
from .interpolant import Interpolant, functionals_of


class CanonicalForm(Record):
    """D = Z · blockdiag(I_ℓ, T₁, …, T_p) · ZᴴW, leaving out the columns of Z that D annihilates.

    Attributes:
        angles: (ℓ + p,), increasing: the principal angles ψ between the range of D and the
            W-orthogonal complement of its null space. ‖D‖_W = 1/cos(angles[-1]).
        shared: ℓ, the number of angles that are zero to rounding.
        oblique: p, the number of acute angles.
        vectors: (m, ℓ + 2p), the W-orthonormal columns of Z: first ℓ, then two for each block.
        blocks: (p, 2, 2), the matrices Tᵢ = [[1, 0], [tan ψ, 0]].

    Examples:
        >>> form = wdeim.canonical_form(wdeim.deim(np.array([0.8, 0.6])))
        >>> form.shared, form.oblique, form.blocks[0].round(12).tolist()
        (0, 1, [[1.0, 0.0], [0.75, 0.0]])
    """

    angles: Array
    vectors: Array
    blocks: Array
    shared: int = static()
    oblique: int = static()


@entrance
def canonical_form(interpolant: Interpolant) -> CanonicalForm:
    """The principal angles and the 2 × 2 blocks of a projector, without any (m, m) matrix.

    Angles are found from their tangents, so small ones are accurate too. For a centred basis, D
    is the linear part of the interpolant.

    Examples:
        >>> interp = wdeim.deim(np.array([0.8, 0.6]))
        >>> float((1 / np.cos(wdeim.canonical_form(interp).angles[-1])).round(12))
        1.25
    """
    require_type(interpolant, "interpolant", Interpolant, "wdeim.deim")
    if to_host(interpolant.threshold_error) > 0:
        raise ValueError("a thresholded interpolant is no projector; build it with threshold=0")
    form, modes = basis_form(interpolant.basis), interpolant.basis.modes
    support, solver = map(to_host, functionals_of(interpolant))
    points = interpolant.indices.shape[0]
    if points < solver.shape[0]:
        reached = np.linalg.svd(solver, full_matrices=False)[0][:, :points]
        modes, solver = times(modes, reached), reached.conj().T @ solver
    # D = U Rᴴ W with RᴴWU = I, so R − U is orthogonal to U, and its singular values are tan ψ.
    slopes = like(form.representers(Functionals(support, solver), modes), modes)
    for _ in range(2):
        slopes = slopes - modes @ inner(form.apply(modes), slopes)
    svd = weighted_svd(slopes, form)
    tangents, right = svd.values[::-1], svd.right[:, ::-1]
    shared = int(np.count_nonzero(tangents <= 256 * eps(modes) * np.hypot(1, tangents[-1])))
    oblique = tangents.size - shared
    angles = np.arctan(tangents) * (np.arange(tangents.size) >= shared)
    xp = namespace(modes)
    # Columns: the principal vectors of the range, then the unit slopes, largest first.
    frame = times(modes, right)
    if oblique:
        normals = times(present(svd.tall), svd.mixing[:, :oblique])
        frame = polish(xp.concat([frame, normals], axis=1), form)
    rotation = np.eye(frame.shape[1])
    blocks = np.zeros((oblique, 2, 2))
    for i, angle in enumerate(angles[shared:]):
        pair = shared + 2 * i + np.arange(2)
        rotation[:, pair] = 0
        cosine, sine = np.cos(angle), np.sin(angle)
        rotation[[[shared + i], [-1 - i]], pair] = [[cosine, sine], [sine, -cosine]]
        blocks[i, :, 0] = 1, tangents[shared + i]
    vectors = times(frame, rotation)
    return CanonicalForm(like(angles, modes), vectors, like(blocks, modes), shared, oblique)
