"""What the model expects of given rows: predictions, their intervals, and random draws.

Begin at `predict`. Each function takes a `Scenario`, which says which rows, terms and groups count. `typical`
and `centres` supply values for the columns that a question leaves open.
"""
