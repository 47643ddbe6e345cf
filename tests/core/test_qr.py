"""The fallback for models that Cholesky's method cannot factorize."""

import numpy as np
import pandas as pd
import pytest

import jaxgam
from catalogue import of_family
from gam_core.engine import run
from gam_core.engine.fit import fit
from gam_core.paths.qr import QRPath
from gam_core.solvers.qr import FactoredGram
from recorded import table

MORE_THAN_ROWS = {"gaussian": "y ~ s(x, k=20) + s(z, k=20)", "poisson": "round(10 * size) ~ te(x, z, k=7)"}


def assert_same_by_qr(model):
    known = model._fit
    with QRPath(known.problem()) as path:
        found = fit(known.problem(), path, known.settings)
    assert found.converged
    assert found.score == pytest.approx(known.estimate.score, rel=1e-8)
    np.testing.assert_allclose(found.coefficients, known.estimate.coefficients, atol=1e-4)
    np.testing.assert_allclose(FactoredGram(*found.root).toarray(), known.estimate.gram, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("family", ["gaussian", "Gamma(link=log)", "scat", "nb", "gaulss"])
def test_qr_agrees_with_cholesky_where_weights_are_negative_too(family):
    assert_same_by_qr(of_family(family))


@pytest.mark.parametrize("method", ["ML", "GCV", "fREML"])
def test_qr_serves_every_criterion_and_overlapping_penalties(method):
    assert_same_by_qr(jaxgam.gam("y ~ te(x, z, k=4) + f", table(), method=method))


@pytest.mark.parametrize("family", MORE_THAN_ROWS)
def test_tiny_penalties_give_the_limit_of_larger_ones(family, tmp_path):
    near, far = (
        jaxgam.gam(MORE_THAN_ROWS[family], table()[:30], family, sp=[sp] * 2, scale=1) for sp in (1e-8, 1e-16)
    )
    assert ["QR" in " ".join(model.notes_) for model in (near, far)] == [False, True]
    assert far.edf_total_ == pytest.approx(30)
    far.save(tmp_path / "model")
    for model in (far, jaxgam.load(tmp_path / "model")):
        (fit, error), wanted = (
            model.predict(table()[30:40], "link", True),
            near.predict(table()[30:40], "link", True),
        )
        np.testing.assert_allclose(fit, wanted[0], atol=1e-2)
        np.testing.assert_allclose(error, 1e4 * wanted[1], rtol=1e-2)


def test_what_qr_cannot_solve_either_is_refused():
    with pytest.raises(jaxgam.InputError, match="not positive definite"):
        jaxgam.gam(MORE_THAN_ROWS["gaussian"], table()[:30], sp=[1e-24] * 2, scale=1)


RANDOM = "mixed ~ s(x) + s(g, bs='re')"


@pytest.mark.parametrize("path", ["dense", "sparse", "discrete"])
@pytest.mark.parametrize("sp", [1e-8, 1e-9, 1e-11, 1e-13, 1e-15])
def test_a_random_effect_with_almost_no_penalty_is_tested_as_one_with_little(data, sp, path):
    near, far = (jaxgam.gam(RANDOM, data, sp=[-1, own], execution_path=path) for own in (1e-5, sp))
    pd.testing.assert_frame_equal(far.summary().smooth, near.summary().smooth, rtol=1e-3, atol=0)
    if far._fit.estimate.amplification < 1e12:
        np.testing.assert_allclose(far.Ve_, near.Ve_, atol=1e-4)
    else:
        for member in ("Ve_", "Vc_"):
            with pytest.raises(jaxgam.InputError, match="ill-conditioned"):
                getattr(far, member)


@pytest.mark.parametrize("sp", [1e-13, 1e-14, 1e-16])
def test_counts_and_updates_keep_their_degrees_of_freedom(data, sp, tmp_path):
    counts = jaxgam.gam(RANDOM.replace("mixed", "mixed_count"), data, "poisson", sp=[-1, sp])
    updated = jaxgam.gam(RANDOM, data, sp=[-1, sp]).update(data[:100])
    assert counts.converged_
    assert [counts.edf_[1], updated.edf_[1]] == pytest.approx([data["g"].nunique() - 1] * 2)


def test_without_qr_an_ill_conditioned_fit_warns(data, monkeypatch):
    monkeypatch.setattr(run, "MAX_QR_SECONDS", 0.0)
    with pytest.warns(jaxgam.ConvergenceWarning, match="few correct digits"):
        jaxgam.gam(RANDOM, data, sp=[1, 1e-11])
