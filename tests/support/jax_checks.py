"""Checks of compiled programs and of gradients."""

import re

import jax
import numpy as np
import pytest
from oracles import directional_difference, gaussian


def assert_gradients(loss, arguments, rng, tolerance=1e-6):
    """Reverse mode against finite differences, leaf by leaf."""
    loss = jax.jit(loss)
    leaves, structure = jax.tree.flatten(arguments)
    # What a central difference of step 1e-5 loses if the loss is good to 14 digits.
    rounding = 1e-14 * abs(float(loss(arguments))) / 1e-5
    gradients = jax.tree.leaves(jax.jit(jax.grad(loss))(arguments))
    for i, (leaf, gradient) in enumerate(zip(leaves, gradients, strict=True)):
        direction = gaussian(rng, *leaf.shape, complex_=np.iscomplexobj(leaf))

        def along(x, i=i):
            return loss(structure.unflatten([*leaves[:i], x, *leaves[i + 1 :]]))

        expected = float(directional_difference(along, np.asarray(leaf), direction, 1e-5))
        assert abs(expected) > 1e3 * rounding
        assert float(np.sum(gradient * direction).real) == pytest.approx(
            expected, rel=tolerance, abs=rounding
        )


def assert_full_precision_without_callbacks(text):
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text and "cuhybrid" not in text
