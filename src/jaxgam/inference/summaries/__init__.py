"""The summary of a model, and the statistics of fit that it prints.

Begin at `model_summaries`, which chooses the layout of the R package that the model follows. `conventions`
has the numbers that those packages define differently.
"""
