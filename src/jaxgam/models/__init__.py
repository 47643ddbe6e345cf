"""The model classes and the functions that fit them. They check options, and hand the work to `pipeline`.

Begin at `gam`. `model` is the class of every fitted model, and `members` has its methods.
"""
