"""From a table and a formula to frozen terms, which can give their columns at any rows.

`frame` finds the complete rows, and `build` makes the terms. Each kind of term has a module: `parametric`,
`smooth_term` and `random_term`. `variables` is the recipe that reads new data as the fit did.
"""
