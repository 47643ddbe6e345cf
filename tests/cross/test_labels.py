"""Every array argument follows the index of a Series, and a file's columns are found in any letter case."""

import numpy as np
import pandas as pd
import pytest

import jaxgam
from jaxgam.cli import main
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
D = table().set_axis([f"row {j}" for j in range(300)])
FITS = {
    "lm": ("y ~ x + f", {}),
    "glm": ("count ~ x + f", {"family": "poisson"}),
    "gam": ("count ~ s(x) + f", {"family": "nb"}),
    "bam": ("y ~ s(x) + f", {"discrete": True}),
    "scam": ("y ~ s(x, bs='mpd') + f", {}),
    "qgam": ("y ~ s(x) + f", {"qu": 0.5}),
    "lmer": ("mixed ~ x + f + (1 | g)", {}),
    "glmer": ("mixed_count ~ x + f + (1 | g)", {"family": "poisson"}),
    "glmer_nb": ("mixed_count ~ x + f + (1 | g)", {}),
    "gamm": ("mixed ~ s(x) + f", {"random": "list(g=~1)"}),
}


def fit(function, data=D, **options):
    return getattr(jaxgam, function)(FITS[function][0], data, **FITS[function][1], **options)


def shuffled(values):
    return values.sample(frac=1, random_state=1)


def reloaded(model, path):
    model.save(path / "model", keep_data=True)
    return jaxgam.load(path / "model")


@pytest.mark.parametrize("function", FITS)
def test_weights_and_offsets_of_fits_and_of_new_rows(function, tmp_path):
    arrays = {"weights": D["w"].to_numpy(), "offset": D["v"].to_numpy()}
    series = {"weights": shuffled(D["w"]), "offset": shuffled(D["v"])}
    wanted, found = fit(function, **arrays), fit(function, **series)
    assert sum("by its index" in note for note in found.notes_) == 2
    for model in (found, found.refit(), reloaded(found, tmp_path).refit()):
        np.testing.assert_allclose(model.coefficients_, wanted.coefficients_, atol=1e-7)
    np.testing.assert_array_equal(
        wanted.predict(D, offset=series["offset"]), wanted.predict(D, offset=arrays["offset"])
    )
    pd.testing.assert_frame_equal(wanted.interval(D, **series), wanted.interval(D, **arrays))
    for model in (wanted, reloaded(wanted, tmp_path)):
        pd.testing.assert_frame_equal(
            *(model.marginal_means("f", over="data", weights=w["weights"]) for w in (series, arrays))
        )


CALLS = {
    "cluster": lambda s, p: reloaded(fit("lm"), p).coefficient_table(cluster=s(D["g"]))["std_error"],
    "cluster of the fitted rows": lambda s, p: fit("lm", D.assign(x=D["x"][5:])).coefficient_table(
        cluster=s(D["g"][5:])
    )["std_error"],
    "subset": lambda s, p: reloaded(fit("lm"), p).refit(subset=s(D["v"] > 0.5)).coefficients_,
    "ar_start": lambda s, p: reloaded(fit("bam", rho=0.5, ar_start=s(D["first"])), p).refit().coefficients_,
    "update": lambda s, p: jaxgam.bam("y ~ s(x)", D).update(D, weights=s(D["w"])).coefficients_,
    "simulate": lambda s, p: fit("lm").simulate(D, weights=s(D["w"])),
    "over a table": lambda s, p: fit("lm").marginal_means(over=D, weights=s(D["w"]))["estimate"],
    "matrix and response": lambda s, p: jaxgam.lm(D[["x", "z"]], s(D["y"]), weights=s(D["w"])).coefficients_,
    "dict": lambda s, p: jaxgam.lm("y ~ x", {"x": D["x"], "y": s(D["y"])}).coefficients_,
    "context": lambda s, p: jaxgam.lm("y ~ x + k", D, context={"k": s(D["z"])}).predict(D),
    "two offsets": lambda s, p: (
        jaxgam.gam(["y ~ x", "~ z"], D, "gaulss", offset=s(D[["v", "z"]])).coefficients_
    ),
    "fit_many": lambda s, p: jaxgam.fit_many("~ x", D, s(D[["y", "size"]]), weights=s(D["w"])).tests[
        "estimate"
    ],
    "fit_many of a dict": lambda s, p: jaxgam.fit_many("~ x", D, {"a": s(D["y"]), "b": D["size"]}).tests[
        "estimate"
    ],
}


@pytest.mark.parametrize("call", CALLS)
def test_another_array_argument(call, tmp_path):
    np.testing.assert_allclose(
        CALLS[call](shuffled, tmp_path), CALLS[call](lambda v: v, tmp_path), atol=1e-10
    )


def test_other_labels_count_by_position_and_repeated_ones_warn():
    wanted = fit("lm", weights="w").coefficients_
    np.testing.assert_array_equal(fit("lm", weights=D["w"].reset_index(drop=True)).coefficients_, wanted)
    twice = D.set_axis(np.arange(300) // 2)
    with pytest.warns(jaxgam.GAMWarning, match="some repeat"):
        fit("lm", twice, weights=shuffled(twice["w"]))


@pytest.mark.parametrize("function", FITS)
def test_files_with_their_header_in_capitals(function, tmp_path):
    data, folder = D.drop(columns="o"), tmp_path / "parts"
    folder.mkdir()
    data[:150].rename(columns=str.upper).to_parquet(folder / "1.parquet", index=False)
    data[150:].to_parquet(folder / "2.parquet", index=False)
    data.rename(columns=str.upper).to_csv(tmp_path / "all.csv", index=False)
    wanted = fit(function, weights="w")
    for source in (tmp_path / "all.csv", folder):
        found = fit(function, source, weights="w")
        assert any("'X' for 'x'" in note for note in found.notes_)
        np.testing.assert_allclose(found.predict(source), wanted.predict(D), atol=1e-5)
    wanted.predict_file(tmp_path / "all.csv", tmp_path / "out.csv", keep=["X", "Z"])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["fit"], wanted.predict(D))


def test_case_is_not_guessed_between_two_columns_or_in_a_table(tmp_path):
    pd.DataFrame({"y": [1, 2, 4], "AB": [1, 2, 3], "Ab": [3, 1, 2]}).to_csv(tmp_path / "two.csv")
    for data in (tmp_path / "two.csv", {"y": [1, 2, 4], "AB": [1, 2, 3]}):
        with pytest.raises(jaxgam.InputError, match="no column 'ab'"):
            jaxgam.lm("y ~ ab", data)


def test_the_command_line_takes_addresses_and_capitals(tmp_path, capsys):
    D.rename(columns=str.upper).to_csv(data := tmp_path / "my data.csv", index=False)
    address = (tmp_path / "my model").as_uri()
    assert main(["fit", "y ~ x", data.as_uri(), "--save", address]) == 0
    assert main(["predict", address, str(data)]) == 0
    assert main(["predict", address, str(data), "--output", str(tmp_path / "my model")]) == 2
    assert "already an input" in capsys.readouterr().err
