"""Pictures, each drawn from a table that `inference` or `effects` made.

Begin at `terms`, which is `Model.plot`. `panels` draws one panel, and `layout` makes the figure.
"""
