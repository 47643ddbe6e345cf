"""Writes the models of the current format version, with their answers.

Files of a released version never change.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import jaxgam
from catalogue import CONTEXT, FAMILIES, SMOOTHS, of_family
from jaxgam.correlation import corExp
from jaxgam.storage.model_file import VERSION
from recorded import table
from saved.names import saved_names

data, folder = table(), Path(__file__).parent / f"v{VERSION}"
folder.mkdir()
models = {
    family.partition("(")[0].lower() + "-" * family[0].isupper(): of_family(family) for family in FAMILIES
}
for j, case in enumerate(SMOOTHS):
    term = case["term"].replace("bnd=bnd", "bnd=bnd, nmax=25")
    models[f"smooth{j}"] = jaxgam.gam(
        f"y ~ {term}", data[:60] if "'mrf'" not in term else data, knots=case["knots"], context=CONTEXT
    )
models |= {
    "rows": jaxgam.gam("y ~ s(x, by=f) + f * o + poly(z, 2)", data, weights="w"),
    "sparse": jaxgam.gam("mixed ~ s(x) + s(g, bs='re')", data, execution_path="sparse"),
    "bam": jaxgam.bam("serial ~ s(x)", data, rho=0.4, chunk_size=100),
    "discrete": jaxgam.bam("count ~ te(x, z)", data, "poisson", discrete=True),
    "glm": jaxgam.glm("size ~ x * f", data, "Gamma"),
    "lmer": jaxgam.lmer("mixed ~ x + (u | g)", data),
    "glmer": jaxgam.glmer("mixed_count ~ x + (1 | g/f)", data, "poisson"),
    "gamm": jaxgam.gamm("serial ~ s(x)", data, random="list(g=~1)", correlation=corExp(form="~t")),
    "bars": jaxgam.gam("mixed ~ s(x) + (u | g)", data),
    "bars twice": jaxgam.gam(["mixed ~ s(x) + (u | g)", "~ (1 | h)"], data, "gaulss"),
    "glmer scale": jaxgam.glmer("mixed_size ~ s(x) + (1 | g)", data, "Gamma(link=log)", use_hessian=True),
    "qr": jaxgam.gam("y ~ s(x, k=20) + s(z, k=20)", data[:30], sp=[1e-16] * 2, scale=1),
    "script": jaxgam.lm("y ~ C(f, contr.sum) + poly(x, z, degree=2) + I(v - median(v))", data),
}
answers = {}
for name, model in models.items():
    model.save(folder / f"{name}.gam", keep_data=name == "rows")
    answers[name] = {
        "link": [part.tolist() for part in model.predict(data[:3], "link", True)],
        "edf": model.edf_total_,
    }
(folder / "answers.json").write_text(json.dumps(answers) + "\n")
(folder / "names.json").write_text(json.dumps(saved_names()) + "\n")
