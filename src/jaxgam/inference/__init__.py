"""Questions about the model itself, answered from a `Fit` or a `Scenario` as tidy tables.

A table belongs here if its rows are the model's own parts: coefficients, terms, groups, or rows of data. It
belongs in `effects` if its rows are averages of predictions at values that the user chooses.

Each folder imports only from those before it in this list.

- `uncertainty`: how well are the coefficients known?
- `prediction`: what does the model expect of these rows?
- `significance`: is this term needed?
- `terms`: what does one term look like?
- `diagnostics`: does the model fit its rows?
- `intervals`: what values of a coefficient are plausible?
- `summaries`: the printed summary, and the statistics in it.
- `anova` and `compare` set several models side by side.
"""
