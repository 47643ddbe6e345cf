"""Storage that is chosen by size gives the fit of plain dense blocks."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxgam
from catalogue import assert_same_fit
from gam_core import scratch
from gam_core.paths import dense
from jaxgam.design import coding


@pytest.fixture(scope="module")
def wide():
    rng, n = np.random.default_rng(0), 4000
    table = pd.DataFrame({name: rng.random(n) for name in "xzw"})
    for name, levels in {"a": 20, "b": 14, "c": 3}.items():
        table[name] = [f"{name}{j}" for j in rng.integers(0, levels, n)]
    return table.assign(y=rng.poisson(np.exp(table["x"])), again=table["a"], year=2000 + table["z"])


@pytest.mark.filterwarnings("ignore:.*aliased")
@pytest.mark.parametrize(
    ("terms", "splits"),
    [
        ("x + a", True),
        ("0 + a + s(x)", True),
        ("a * poly(x, 2) + b + s(z)", True),
        ("a * c + ordered(c):b:z + s(x)", True),
        ("a + again + s(x)", True),
        ("a * year", False),
    ],
)
def test_many_indicators_are_held_apart(wide, terms, splits, monkeypatch):
    apart = jaxgam.gam(f"y ~ {terms}", wide, "nb", weights="w")
    assert (apart._fit.design.terms[0].split is not None) == splits
    monkeypatch.setattr(coding, "MIN_INDICATORS", 10**6)
    plain = jaxgam.gam(f"y ~ {terms}", wide, "nb", weights="w")
    assert_same_fit(apart, plain, wide)
    np.testing.assert_allclose(apart.coefficients_, plain.coefficients_, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("n", [1, 8192, 8193, 10_000, 100_001])
def test_blocks_are_few_and_even(n):
    size = dense.block_size(n, 40)
    assert size >= n if n <= 8192 else -(-n // size) % 2 == 0


@pytest.mark.parametrize("basis", ["tp", "ds", "gp", "sos"])
def test_a_kernel_table_lasts_one_fit_and_changes_nothing(wide, basis, monkeypatch):
    rows = wide[:600].round(1 + (basis == "sos"))
    formula = f"w ~ s(I(80 * x), I(80 * z), bs='{basis}', k=20)"
    tabled = jaxgam.gam(formula, rows)
    assert not scratch._kept
    monkeypatch.setattr("gam_smooths.kernels.TABLE_ENTRIES", 0)
    assert_same_fit(tabled, jaxgam.gam(formula, rows))


def test_small_sparse_models_do_not_import_numba():
    script = """
import sys, warnings, numpy as np, jaxgam
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
d = {"g": rng.integers(0, 600, 3000).astype(str), "h": rng.integers(0, 40, 3000).astype(str)}
d |= {"x": rng.random(3000), "y": rng.poisson(2.0, 3000)}
for model in (
    jaxgam.lmer("y ~ x + (x | g)", d),
    jaxgam.glmer("y ~ x + (1 | g) + (1 | h)", d, "poisson"),
    jaxgam.gam("y ~ s(x) + s(g, bs='re')", d),
):
    assert model.execution_path_ == "sparse"
    model.summary(), model.predict(se_fit=True)
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
