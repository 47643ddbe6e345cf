"""The fitting engine. It estimates the coefficients b, and the vector x of all other parameters.

To follow a fit from the call to the result, read in this order.

- `run` holds the rows on an execution path, and calls `fit`.
- `context` lays out x: the log smoothing parameters, the family's theta, the covariance parameters and the
  log scale. `start` gives the first b and x.
- `passes` and `kernels` sum over the rows. One pass gives an `Expansion` of the loss: its value, its
  gradient, and `X'WX` with the working weights W.
- `pirls` finds b at a fixed x.
- `criteria` has REML, ML and GCV with their derivatives. REML's gradient is `MarginalPoint._gradient` in
  `criteria/marginal.py`.
- `outer` minimizes the criterion in x. It uses `driver` for step control, and `newton` or `fellner_schall`
  for the steps. `other_minima` then looks for a lower minimum.
- `estimate` is the result, and `outer_hessian` measures the uncertainty of x.

`thresholds` has the tolerances of the iterations, with their reasons. `correlated`, `ncv` and `positive`
serve special models.
"""
