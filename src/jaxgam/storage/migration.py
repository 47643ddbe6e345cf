"""Documents of older formats, rewritten as the current one. It works on JSON alone, and names no class."""

from typing import Any, TypeAlias

Json: TypeAlias = Any

MODELS = {"GAM": "gam", "BAM": "bam", "LinearModel": "linear", "MixedModel": "mixed", "GAMM": "gamm"}
RECORDS = {
    "jaxgam.Fit": "fit",
    "jaxgam.Variables": "variables",
    "jaxgam.ColumnType": "column type",
    "jaxgam.ParametricTerm": "parametric term",
    "jaxgam.Coding": "coding",
    "jaxgam.SmoothTerm": "smooth term",
    "jaxgam.GroupedTerm": "random term",
    "jaxgam.RowStatistics": "row statistics",
    "gam_core.Design": "design",
    "gam_core.PenaltySet": "penalties",
    "gam_core.PenaltyBlock": "penalty block",
    "gam_core.Settings": "settings",
    "gam_core.Estimate": "estimate",
    "gam_core.Totals": "totals",
    "gam_core.Curvature": "curvature",
    **{
        f"jaxgam.cor{name}": f"cor{name}"
        for name in ("AR1", "CAR1", "CompSymm", "Exp", "Gaus", "Spher", "Matern")
    },
}
STORED = (
    "row_statistics null_deviance null_centre plain_deviance ranges column_means "
    "baseline curvature log_sd_errors"
)


def from_version_1(document: dict[str, Json]) -> dict[str, Json]:
    """Version 1 named Python classes, and kept a fit's extras in one dict, `memo`."""
    objects = [
        {"record": RECORDS[own["class"]], "fields": own["fields"]} if own.get("class") in RECORDS else own
        for own in document["objects"]
    ]

    def add(record: str, fields: dict[str, Json]) -> Json:
        objects.append({"record": record, "fields": fields})
        return {"object": len(objects) - 1}

    fit, options = objects[document["fit"]["object"]]["fields"], dict(document["options"]["dict"])
    model = MODELS.get(document["model"].removeprefix("jaxgam."), document["model"])
    memo = dict(fit.pop("memo")["dict"])
    columns = [[name, add("column summary", dict(own["dict"]))] for name, own in memo["columns"]["dict"]]
    stored = {name: memo[name] for name in STORED.split() if name in memo}
    fit["stored"] = add("stored results", stored | {"columns": {"dict": columns}})
    fit |= {"path_options": memo.get("path_options", {"dict": []}), "linear": model == "linear"}
    if "correlation" in memo:
        structure, *names = memo.get("structure", {"tuple": ["corAR1", "rho"]})["tuple"]
        errors = {"structure": structure, "names": {"tuple": names}, "values": memo["correlation"]}
        fit["errors"] = add("correlated errors", errors)
    if "mixed" in memo:
        fit["conditional"] = add(
            "conditional effects", {"optimum": memo["mixed"], "joint": bool(options["nAGQ"])}
        )
    if "components" in memo:
        components = [add("variance component", dict(own["dict"])) for own in memo["components"]]
        averaged: dict[str, Json] = {
            "terms": {"tuple": []},
            "modes": memo.get("modes"),
            "components": {"tuple": components},
        }
        fit["averaged"] = add("averaged effects", averaged | {"n_parameters": memo["n_parameters"]})
    return document | {"version": 2, "model": model, "objects": objects}


WITH_SCALE = ("Gamma", "inverse.gaussian", "Tweedie", "gaussian")
OUTDATED = (
    "This model was fitted by an earlier release, with lme4's criterion for a family that has a scale. Its "
    "variances and standard errors may be far off. It has the numbers that it was saved with. Fit it again."
)


def from_version_2(document: dict[str, Json]) -> dict[str, Json]:
    """Version 2 had a record of its own for the fits of `lmer` and `glmer`, and a flag for those of `glm`."""
    objects = document["objects"]

    def fields(reference: Json) -> dict[str, Json]:
        return objects[reference["object"]]["fields"]

    for fit in [own["fields"] for own in objects if own.get("record") == "fit"]:
        linear, conditional = fit.pop("linear", False), fit.pop("conditional", None)
        fit["layout"] = (
            "lme4" if conditional else "nlme" if fit.get("averaged") else "glm" if linear else "mgcv"
        )
        if not conditional:
            continue
        random, family, penalties = (
            fields(conditional),
            objects[fit["family"]["object"]],
            fields(fields(fit["design"])["penalties"]),
        )
        link = (
            objects[family["fields"]["link"]["object"]].get("name")
            if family.get("name") == "gaussian"
            else None
        )
        nodes = 0 if link == "identity" else random.get("points", 1) * random["joint"]
        fields(fit["settings"]).update(nodes=nodes, fisher=True)
        fit["hessian_covariance"], penalties["n_hidden"] = (
            random.get("fixed_covariance"),
            len(penalties["names"]["tuple"]),
        )
        proportions = family.get("name") == "betar" and nodes <= 1
        if proportions or (family.get("name") in WITH_SCALE and link != "identity"):
            fit["outdated"], fit["notes"] = OUTDATED, {"tuple": [*fit["notes"]["tuple"], OUTDATED]}
    return document | {"version": 3}


MIGRATIONS = {1: from_version_1, 2: from_version_2}
"""By the version that each reads. It returns the next."""
