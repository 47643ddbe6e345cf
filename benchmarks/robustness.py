"""For each family, 50 seeded data sets of 300 rows: `python benchmarks/robustness.py [FAMILY...]`.

The signal runs from none to strong. A fit must converge or warn; the exit status is 1 if one raises or fails
silently.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from common import signal, simulate

import jaxgam
from gam_core import Observations
from jaxgam.models.options import resolve_family

# family: the constant of each predictor, and the extra parameters on their working scale
TRUTH = {
    "gaussian": ([0], []),
    "binomial": ([0], []),
    "poisson": ([0.5], []),
    "Gamma(link=log)": ([0], []),
    "inverse.gaussian(link=log)": ([0], []),
    "quasipoisson": ([0.5], []),
    "quasibinomial": ([0], []),
    "quasi(link=log, variance='mu')": ([0.5], []),
    "nb": ([1], [1]),
    "negbin(3)": ([1], []),
    "tw": ([0], [0]),
    "Tweedie(p=1.5)": ([0], []),
    "betar": ([0], [2.5]),
    "scat": ([0], [0.5, -1]),
    "ocat(R=4)": ([0], [0, 0]),
    "ziP": ([1], [-1, 0]),
    "cox.ph": ([0], []),
    "gaulss": ([0, -1], []),
    "gammals": ([0, 5.5], []),
    "gevlss": ([0, -1, 1], []),
    "shash": ([0, -1, 0.3, 0], []),
    "ziplss": ([1, 0], []),
    "multinom(K=2)": ([0, 0], []),
    "mvn(d=2)": ([0, 0, 0.5, 0.4, 0.5], []),
    "zaga": ([0, -0.7, -1], []),
    "gumbls": ([0, 0], []),
    "twlss": ([0, 0, -0.5], []),
    "cnorm": ([0], [0]),
    "clog": ([0], [-0.5]),
    "cpois": ([0.5], []),
}
DRAWN_AS = {
    "quasipoisson": "negbin(3)",
    "quasi": "negbin(3)",
    "quasibinomial": "binomial",
    "cox.ph": "Gamma(link=log)",
}


def outcome(text, seed):
    family, data, rng = resolve_family(text), simulate(300, seed=seed), np.random.default_rng([seed, 1])
    eta = np.array(TRUTH[text][0], dtype=float)[:, None] + np.zeros(300)
    eta[0] += signal(data) * (seed % 5) / 2
    eta[1:2] += 0.5 * np.sin(4 * data["d"].to_numpy())
    source, obs = (
        resolve_family(DRAWN_AS.get(family.name, text)),
        Observations(None, np.ones(300), 0 * eta, np.ones(300)),
    )
    y = source.draw(
        rng, obs, eta, np.array(TRUTH[text][1], dtype=float), 0.5 if source.has_scale else 1.0
    ).reshape(300, -1)
    data = data.assign(y=y[:, 0], second=y[:, -1], event=rng.random(300) < 0.8)
    response = "Surv(y, event)" if family.name in ("cox.ph", "cnorm", "clog") else "y"
    response = "cbind(pmin(y, 4.5), ifelse(y > 4, Inf, y))" if family.name == "cpois" else response
    formulas = [
        f"{response} ~ s(a) + s(b) + s(c)",
        "second " * (family.name == "mvn") + "~ s(d)",
        "~ 1",
        "~ 1",
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = jaxgam.gam(formulas[: len(family.links)], data, family)
            finite = np.isfinite(model.predict(data, "link", True)).all() and bool(str(model.summary()))
        except Exception as error:
            print(f"{text}, seed {seed}: {error!r}", file=sys.stderr)
            return "raised"
    warned = any(issubclass(warning.category, jaxgam.ConvergenceWarning) for warning in caught)
    return "warned" if warned else "converged" if model.converged_ and finite else "silent"


if __name__ == "__main__":
    total = Counter()
    for text in sys.argv[1:] or TRUTH:
        counts = Counter(outcome(text, seed) for seed in range(50))
        print(text, dict(counts), flush=True)
        total += counts
    print("all", dict(total))
    sys.exit(bool(total["raised"] + total["silent"]))
