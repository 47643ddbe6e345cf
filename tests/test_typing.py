"""What a type checker sees from outside the package."""

import subprocess
import sys

PROGRAM = """
from typing import assert_type

import numpy as np

import jaxgam

data = jaxgam.example_data()
model = assert_type(jaxgam.gam("y ~ s(x)", data, select=True, sp=[1.0]), jaxgam.GAM)
assert_type(model.predict(data), np.ndarray)
assert_type(model.predict(data, "link", exclude="s(x)"), np.ndarray)
assert_type(model.predict(data, se_fit=True), tuple[np.ndarray, np.ndarray])
assert_type(model.refit(method="ML").aic_, float)
assert_type(model.summary(), jaxgam.Summary)
assert_type(jaxgam.bam("y ~ s(x)", "rows.parquet", rho=0.3, gamma=2), jaxgam.BAM)
assert_type(jaxgam.lmer("y ~ (1 | subject)", data, chunk_size=10).singular_, bool)
assert_type(jaxgam.qgam("y ~ s(x)", data, 0.5), jaxgam.GAM)
assert_type(jaxgam.qgam("y ~ s(x)", data, [0.1, 0.9], link="log"), jaxgam.Quantiles)
assert_type(jaxgam.linalg.qr_solve([[1]], [1]), jaxgam.linalg.LeastSquares)
model.plot("s(x)", axes=model.plot()[0].gca())
jaxgam.gam("y ~ s(x)", data, selct=True)  # wrong
jaxgam.gam("y ~ s(x)", data, gamma="high")  # wrong
jaxgam.gam("y ~ s(x)", data, rho=0.3)  # wrong
jaxgam.GAM("y ~ s(x)", selct=True)  # wrong
jaxgam.BAM("y ~ s(x)", selct=True)  # wrong
jaxgam.lm("y ~ x", data, select=True)  # wrong
jaxgam.lmer("y ~ (1 | subject)", data, REML=False)  # wrong
jaxgam.gamm("y ~ s(x)", data, corelation="corAR1()")  # wrong
jaxgam.qgam("y ~ s(x)", data, 0.5, lsg=1)  # wrong
jaxgam.gma  # wrong
jaxgam.load("model.gam").sumary()  # wrong
model.predict(data, se=True)  # wrong
model.plot_derivatives(oder=2)  # wrong
model.refit(metod="ML")  # wrong
"""


def test_mypy_knows_the_results_and_finds_each_mistake(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\n[mypy-jax.*,ray.*,numba.*,polars.*,matplotlib.*]\nfollow_imports = skip\n"
    )
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "program.py"], cwd=tmp_path, capture_output=True, text=True
    )
    reported = {int(line.split(":")[1]) for line in done.stdout.splitlines() if ": error:" in line}
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert reported == wrong, done.stdout
