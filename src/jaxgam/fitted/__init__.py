"""The record of a finished fit, and the rows and terms at which it is asked for something.

Begin at `fit`, whose `Fit` is all that tables, plots and saved files are made from. Then read `scenario`.
"""
