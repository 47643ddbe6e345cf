"""The thresholds that steer the iterations. Sizes of gradients and gains are in units of log-likelihood.

The one that defines convergence is the user's: `Settings.tolerance`. Guards against rounding error and
division by zero, and the steps of finite differences, stand beside their formulas.
"""

# How far x may move from its start: log smoothing parameters, theta, covariance factors and correlations.
LOG_SP_RANGE = 40.0
THETA_RANGE = 30.0
FACTOR_RANGE = 16.0
CORRELATION_RANGE = 14.0
SHAPE_RANGE = 7.0
"""That of a covariance's shape. A correlation there is within 3e-8 of 1, and closer ones cost H its
digits."""
WARM_THETA_RANGE = 7.0
"""How far from the family's own start a theta from an earlier fit may begin. The gradient on a plateau is
then still about a thousandth of its full size, which is well above the tolerance."""

# Step halving, and the driver's step control.
MAX_HALVINGS = 40
"""So many halvings leave a millionth of a millionth of the step."""
MAX_OUTER_HALVINGS = 25
"""A step in x is at most `MAX_STEP` to begin with, and each trial of it may cost a whole PIRLS fit."""
MAX_STALLS = 5
"""Steps in a row that neither lower the criterion beyond its noise nor shrink the gradient."""
MAX_ROUNDING = 1e-4
"""No rise of the criterion above this is ever put down to rounding error."""
SAMPLING_NOISE = 0.5
"""Where traces are estimates, the search follows the gradient through a rise of the criterion up to this."""
PROBE = 1e-9
"""A move of x so short that the criterion's change, beyond its slope, is rounding error alone."""

# Newton's and Fellner and Schall's steps.
MAX_STEP = 5.0
MAX_INDEFINITE_STEP = 2.0
"""The longest step in any coordinate of x; and that where the Hessian is indefinite, and so is a poor
guide."""
TAIL_GRADIENT = 0.05
"""Below this, a gradient that equals the curvature marks a flat tail of the criterion."""
SETTLED_EDF = 1e-2
"""A parameter that governs fewer EDF, and has no gradient, has all but reached infinity, and rests."""
TRAPPED_EDF = (1e-9, 1e-3)
"""Between these, a parameter's tiny gradient says nothing of convergence. Below, it is rounding error."""
FALSE_MINIMUM = 1e-2
"""The gradient to report where the true one is tiny, but the criterion falls further on."""

# PIRLS. Its distances are squared lengths of Newton's step, in standard errors.
MAX_PIRLS_STEPS = 200
PIRLS_TOLERANCE = 1e-13
"""The gradient in x is wrong by about the root of this, which is then below the default tolerance."""
ROUGH_PIRLS_TOLERANCE = 1e-2
"""Enough to bring the coefficients back to where the criterion exists."""
SAFE_DECREMENT = 1e-6
"""A last Newton step shorter than this is taken without a pass to verify it."""
NCV_TOLERANCE = 1e-17
"""NCV's Hessian comes from differences of its gradient, which therefore needs more digits."""
PIRLS_ROUNDING = 1e-8
"""Below this, a step that has stopped shrinking is rounding error."""
DAMPINGS = (0.0, 1e-12, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 1e2, 1e4, 1e8)
"""Multiples of its diagonal that are added to H in turn, until it is positive definite."""

# Sequences of working models: the performance iteration, and PQL.
FAST_ITERATIONS = 40
PQL_ITERATIONS = 100
ROUGH_GRADIENT = 0.02
"""How closely to minimize a working model whose weights are still far from the fit's."""
SMALL_MOVE = 10.0
ROUGH_ITERATIONS = 10
"""The derivative of the weights is counted after a `SMALL_MOVE` of the coefficients, or after so many
expansions."""
SHORT_THETA_STEP = 0.02
"""After a shorter step in theta than this, the loss is taken from its expansion, which saves a pass."""
SLOW_SHRINKING = 0.8
MAX_SETBACKS = 3
"""The performance iteration gives up after so many gradients that shrank by less than `SLOW_SHRINKING`."""
WORTHWHILE_GAIN = 1e-3
"""Criteria of different working models that differ by less are taken to be equal."""
FLAT_CURVATURE = 1e-3
"""With a smaller second derivative than this, the criterion is flat in that direction."""
AT_LIMIT = 1e-3
"""With less curvature than this at the optimum, a parameter has run to a limit where it no longer matters."""
SMOOTHER_STARTS = (0.0, 3.0, 8.0)
"""What is added to every log smoothing parameter, in turn, until the coefficients converge."""

# The search for a lower minimum.
SCAN_SPACING = 3.0
SCAN_REACH = 10.0
"""The steps of a scan along a log smoothing parameter, and how far it goes from the balanced value."""
BARRIER = 8.0
PROMISING = 3.0
"""A scan ends this far above the minimum, and a descent begins only from within this of it."""
WORKING_ERROR = 0.3
"""The working criterion of a distant fit may be this far above the minimum, while its true one is below."""
SCREEN_ERROR = 0.02
"""The same error after one pass at that fit. A share of the step that then remains is added to it."""
CLEAR_GAIN = 0.2
"""What a minimum with fewer degrees of freedom must gain."""
SHARP_MINIMUM = 30.0
"""A parameter with more curvature than this is past the barrier after one step of a scan, so it has none."""
MANY_SCANS = 40
"""With more smoothing parameters than this, only those on a plateau are scanned, and only so many."""
MAX_JUMPS = 4
MAX_RIVALS = 4
"""The search moves to a lower minimum at most so many times, and checks so many candidates each time."""
COSTLY_PASS = 200
"""From this many rows for each coefficient, a scan costs less than a pass."""

# By how much rounding error in X'WX may be amplified, which is about the condition number of H.
AMPLIFICATION_FOR_QR = 1e11
"""Beyond this, Cholesky's method keeps under five digits, so the fit is made again by QR."""
MAX_AMPLIFICATION = 1e12
"""Beyond this, what is computed from X'WX itself has few correct digits."""

# The covariances of random terms.
FACTOR_FLOOR = 1e-5
"""The least scale during the search, in standard errors of one level's effect. It then becomes 0."""
MAX_SHAPE_STEP = 1.5
"""The criterion is flat where a correlation is near 1, so a longer step could land there and stay."""
SADDLE_SLOPE = 1e-7
MAX_SADDLE_CHECK = 64
"""A covariance with less relative slope in a parameter starts on a saddle. Only a long series is larger than
the second, and its start is not checked, as that would cost the cube of its length."""
OFF_ZERO = 0.3
"""The step away from a scale near zero, where the criterion has a maximum and so hardly any slope."""
VANISHED_EDF = 1e-4
"""A random term that has a smoothing parameter in place of a covariance is zero with fewer EDF than this."""
WARM_UP_STEPS = 4
"""The most Fellner-Schall updates of the covariances that are made before Newton's steps begin."""
GRADIENT_BEFORE_FIXED_EFFECTS = 0.3
"""How closely to fit the other parameters before the unpenalized coefficients join x."""
PIRLS_BEFORE_FIXED_EFFECTS = 1e-9
"""How closely to fit the coefficients then. It takes one that has no finite estimate to where that shows."""
ZERO_GAIN = 1e-7
"""A descent from the other side of a zero must gain this much to be kept."""
CANCELLATION = 1e-5
"""A loss that is this small a share of the one it was expanded from is measured on the rows instead."""

MAX_LEAVE_OUT_GROWTH = 1e10
"""Where leaving rows out raises a variance so many times, the rest do not determine the model."""

# Positive coefficients, which are estimated by their logarithms.
LOG_RIDGE = 1e-7
"""The precision of the ridge that keeps a logarithm finite."""
LOG_PRECISION = 0.01
"""The precision of a logarithm's prior, in the determinant of the marginal likelihood."""
MAX_LOG_STEP = 4.0
LOG_TOLERANCE = 1e-19
LOG_ROUNDING = 1e-12
"""As `PIRLS_TOLERANCE` and `PIRLS_ROUNDING`. They are tighter, as the gradient in x is then differenced."""
ROUGHER_GAIN = 4.0
"""What a less smooth minimum of GCV must gain."""
ROUGHER_REACH = 25.0
"""How far below its start a log smoothing parameter is scanned for such a minimum, to report it."""
POSITIVE_START = 7.0
MAX_POSITIVE_STEP = 1.0
"""Such a term starts so far above its balanced log smoothing parameter, and steps are no longer than this.
The search then ends in the smoothest minimum, as that of R's scam mostly does."""
POSITIVE_RESTARTS = (2.0, -2.0)
POSITIVE_ITERATIONS = 60
"""A search that has not converged in so many starts again, with its log smoothing parameters moved."""
