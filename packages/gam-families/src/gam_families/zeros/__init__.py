"""The hurdle families that mgcv and GAMLSS name: `ziP`, `ziplss` and `zaga`.

A `ziformula` on any other family is `wrappers.zero_inflated`, on which these are built.
"""
