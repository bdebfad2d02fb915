"""Ways to write a model, or to choose its basis, that give wrong results with no other sign."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from .._backend.arrays import common, eps, is_traced, namespace, to_host
from .._backend.autodiff import constant
from .._backend.linalg import squared_lengths
from .._backend.rows import inner, rows_of, scale_rows, take_rows, times
from .._backend.types import Array, HostArray, present
from .._checks import Unsuitable, warn
from .._models.elements import Elements, mesh_of
from .._models.parts import Parts
from .._models.terms import Stencil
from .._pod.basis import basis_form
from .._system.record import Flaw
from .algebra import as_known, product, total
from .mass import lies_in
from .projector import Pieces, Projector
from .trial import TrialSpace

# A diagonal entry this many times the rest of its column is a penalty condition, which is harmless.
_PENALTY = 1e3
# The multipliers' error is about that of the other unknowns over this cosine. Supremizers give 0.4.
_POOR_COSINE = 0.03


def replaced_rows(full: Parts, trial: TrialSpace, massless: HostArray | None) -> list[Flaw]:
    """Rows that were turned into boundary conditions by hand.

    Their equations are then added to the others with an arbitrary weight, and the flux through the
    boundary goes unbalanced. That is harmless if the modes vanish there.
    """
    if massless is None or not full.linear:
        return []
    probes = np.random.default_rng(0).uniform(1, 2, (massless.size, 2))
    products = _products(full, probes)
    if products is None:
        return []
    ratios = products / probes
    only_diagonal = np.isclose(ratios[..., 0], ratios[..., 1], rtol=1e-5, atol=0).all(axis=0)
    diagonal = abs(ratios[..., 0]).sum(axis=0)
    rows = massless & only_diagonal & (diagonal > 0) & (trial.free > 0)
    if not rows.any():
        return []
    columns = present(_products(full, probes * rows[:, None]))
    if _PENALTY * abs(columns[:, ~rows]).max(initial=0) <= diagonal[rows].min():
        return []
    fields = constant(trial.directions())
    if is_traced(fields):
        return []
    # A field of its own is an algebraic unknown, which the solvers can handle.
    mixed = ~lies_in(massless, fields, trial.states)
    there = abs(to_host(take_rows(fields, np.flatnonzero(rows)))).max(axis=0)
    typical = np.sqrt(to_host(rows_of(fields).fold(squared_lengths)) / rows.size)
    if not (mixed & (there > typical / _PENALTY)).any():
        return []
    return [
        (
            "transient",
            f"{rows.sum()} rows (the first is {rows.argmax()}) have no mass and only a diagonal "
            "entry in linear, as if replaced by Dirichlet conditions, and the modes do not vanish "
            "there; projected, such rows spoil the others. Name them in "
            "Model(dirichlet=(rows, values))",
        )
    ]


def broken_inf_sup(full: Parts, project: Projector, massless: HostArray | None) -> list[Flaw]:
    """The inf-sup condition: the force of each multiplier, such as a pressure, must act on some
    mode."""
    trial = project.trial
    rows = multiplier_rows(full, trial.free > 0, massless)
    fields = constant(trial.directions())
    if rows is None or is_traced(fields, project.tests):
        return []
    multipliers = lies_in(rows, fields, trial.states)
    others = lies_in(~rows, fields, trial.states)
    if others.all():
        return []
    kept = trial.free * ~rows
    pressures = times(scale_rows(fields, 1.0 * rows), np.eye(trial.count)[:, ~others])
    forces = total([scale_rows(constant(matrix @ pressures), kept) for _, matrix in full.linear])
    tests = times(scale_rows(project.tests, kept), np.eye(trial.count)[:, ~multipliers])
    cosine = 0.0 if multipliers.all() else _least_cosine(*common(tests, forces))
    if cosine >= _POOR_COSINE:
        return []
    message = (
        f"the model is a saddle point ({rows.sum()} rows, the first {rows.argmax()}, hold a "
        "multiplier such as a pressure), and the basis breaks the inf-sup condition: the cosine "
        f"between some multiplier's force and the other modes is {cosine:.1g}, so the multipliers "
        "are not determined. Give each field its own modes, and add supremizers to those of the "
        "velocity (see the manual's recipes); or leave the multipliers out of the basis"
    )
    is_certain = (multipliers | others).all() and cosine < eps(fields) ** 0.4
    is_certain &= not any(term.is_sampled for term in full.terms)
    if massless is None:
        # With a mass in these rows, the equation may well be an ordinary one.
        return [("steady" if is_certain else "doubt", message)]
    if is_certain:
        raise Unsuitable(message)
    warn(message)
    return []


def warn_if_unstable(full: Parts, project: Projector, linear: Pieces, mass: Pieces) -> None:
    """Warn if the Galerkin projection makes unstable what the energy projection would not."""
    if len(full.mass) != 1 or full.damping is not None or not linear:
        return
    trial = project.trial
    # The signs of the thetas are not known. Models are mostly written so that all have the same.
    if not all(_grows(linear, mass, trial.count, sign) for sign in (1, -1)):
        return
    weighted, massive = (
        basis_form(trial.states).apply(project.tests),
        full.mass[0].matrix @ project.tests,
    )
    if _least_cosine(*common(weighted, massive)) > 1 - eps(weighted) ** 0.5:
        return
    try:
        energy = Projector.of(full, trial, "energy")
    except Unsuitable:
        return
    linear, mass = (
        [(theta, product(x, trial.change)) for theta, x in energy.pieces(terms)]
        for terms in (full.linear, full.mass)
    )
    if not all(_grows(linear, mass, trial.count, sign) for sign in (1, -1)):
        warn(
            "the reduced linear part is unstable, because the equations are tested with the modes "
            "while the weight is another norm than the mass; pass projection='energy' to reduce, "
            "which keeps it stable"
        )


def warn_if_blind(full: Parts, trial: TrialSpace, read: HostArray) -> None:
    """Warn if a source or boundary value acts only on rows at which LSPG does not `read` the
    residual."""
    entrances: list[tuple[str, Any]] = [
        ("source", as_known(namespace(x).sum(abs(x), axis=1))) for _, x in full.inputs
    ]
    given = (1 - trial.free) * np.random.default_rng(0).uniform(1, 2, trial.free.size)
    near: list[Any] = [as_known(x @ given[:, None]) for _, x in (*full.linear, *full.mass)]
    for term, *_ in full.terms:
        if isinstance(term, Elements):
            cells = mesh_of(term).cells
            touched = cells[((cells >= 0) & (given[cells] > 0)).any(axis=1)]
            near.append(np.isin(np.arange(given.size), touched))
        elif isinstance(term, Stencil) and (neighbors := as_known(term.neighbors)) is not None:
            near.append(((neighbors >= 0) & (given[neighbors] > 0)).any(axis=1))
            entrances += [("the stencil's fill", (neighbors < 0).any(axis=1))] * (term.fill != 0)
    # Coefficients that are tied to the boundary values feel them anyway.
    if trial.values and trial.count == trial.states.rank and all(x is not None for x in near):
        entrances.append(("dirichlet", sum(np.ravel(x) != 0 for x in near)))
    for name, effect in entrances:
        rows: Any = [] if effect is None else np.flatnonzero(trial.free * effect)
        if len(rows) and not np.isin(rows, read).any():
            warn(
                f"{name} acts on {len(rows)} rows, none of which the interpolant reads, so the "
                f"reduced model does not feel it; give deim one of them, as include=[{rows[0]}]"
            )


def _grows(linear: Pieces, mass: Pieces, count: int, sign: int) -> bool:
    """Whether the linear part is known to be unstable, if all its thetas equal `sign`."""
    matrix = as_known(total([x[:, :count] * (1 if f is None else sign) for f, x in linear]))
    inertia = as_known(mass[0][1][:, :count]) if mass else np.eye(count)
    if matrix is None or inertia is None or not np.isfinite(matrix).all():
        return False
    rates = scipy.linalg.eigvals(matrix, inertia)
    return bool(rates.real.max() > eps(matrix) ** 0.5 * abs(rates).max())


def _products(full: Parts, probes: HostArray) -> HostArray | None:
    """The product of each term's matrix with the fields, (terms, m, n)."""
    products: list[Any] = [as_known(matrix @ probes) for _, matrix in full.linear]
    return None if any(x is None for x in products) else np.stack(products)


def multiplier_rows(full: Parts, free: HostArray, massless: HostArray | None) -> HostArray | None:
    """The rows whose equations are linear constraints on the other rows alone."""
    diagonals: list[Any] = [matrix.zero_diagonal() for _, matrix in full.linear]
    masks = [x for x in (*diagonals, massless) if x is not None]
    if not full.linear or (massless is None and len(masks) < len(diagonals)):
        return None
    rows = np.all([free, *masks], axis=0)
    if not rows.any():
        return None
    probe = np.random.default_rng(0).uniform(1, 2, rows.size)
    products = _products(full, np.column_stack([probe * rows, probe * ~rows]))
    if products is None:
        return None
    rows &= ~products[..., 0].any(axis=0) & products[..., 1].any(axis=0)
    # A wave in first-order form has such rows too, but as many as others.
    return rows if 0 < rows.sum() < (rows.size / 2 if massless is None else rows.size) else None


def _least_cosine(space: Array, vectors: Array) -> float:
    """The cosine of the largest principal angle between the spans of `vectors` and `space`."""

    def orthonormalizer(x: Array) -> HostArray:
        gram = to_host(inner(x, x))
        lengths = np.sqrt(gram.diagonal().real)
        lengths = np.where(lengths > 0, lengths, 1.0)
        values, directions = np.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > eps(x) ** 0.75
        return directions[:, kept] / np.sqrt(values[kept]) / lengths[:, None]

    space, vectors = constant((space, vectors))
    left, right = orthonormalizer(space), orthonormalizer(vectors)
    if left.shape[1] < right.shape[1] or not right.size:
        return 0.0
    cosines = np.linalg.svd(
        left.conj().T @ to_host(inner(space, vectors)) @ right, compute_uv=False
    )
    return float(cosines[-1])
