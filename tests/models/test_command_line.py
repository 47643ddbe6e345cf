"""Every model function from the command line, and what it can do with a saved model."""

import json

import pytest

import jaxgam
from jaxgam.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
AR1 = "corAR1(form=~t|g)"


@pytest.fixture
def path(data, tmp_path):
    data.to_csv(tmp_path / "d.csv", index=False)
    return str(tmp_path / "d.csv")


@pytest.mark.parametrize(
    ("function", "formula", "flags", "options"),
    [
        ("gam", "y ~ s(x) + I(u > 0 | v > 0.5)", "--offset z", {"offset": "z"}),
        ("lmer", "mixed ~ x + (u || g)", "--method ML", {"method": "ML"}),
        ("glmer", "yes ~ x + (1 | g)", "--family binomial --nAGQ 5", {"family": "binomial", "nAGQ": 5}),
        ("glmer_nb", "mixed_count ~ x + (1 | g)", "--model glmer_nb", {}),
        ("lm", "y ~ x", "--model lm --weights w", {"weights": "w"}),
        ("glm", "count ~ x", "--model glm --family poisson", {"family": "poisson"}),
        ("bam", "serial ~ s(x)", "--model bam --rho 0.3 --ar-start first", {"rho": 0.3, "ar_start": "first"}),
        ("gamm", "serial ~ s(x)", f"--model gamm --correlation {AR1}", {"correlation": AR1}),
    ],
)
def test_fit_summary_and_plot(function, formula, flags, options, path, tmp_path, capsys):
    saved, picture = str(tmp_path / "m.gam"), tmp_path / "m.svg"
    assert main(["fit", formula, path, *flags.split(), "--save", saved, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == getattr(jaxgam, function)(formula, path, **options).summary().to_dict()
    assert main(["summary", saved, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == printed
    assert main(["plot", saved, "--output", str(picture)]) == 0
    assert "<svg" in picture.read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rho 0.3", "--rho does not go with --model gam"),
        ("--model lm --family poisson", "--family does not go"),
    ],
)
def test_an_option_of_another_model_is_refused(flags, message, path, capsys):
    assert main(["fit", "count ~ x", path, *flags.split()]) == 2
    assert message in capsys.readouterr().err
