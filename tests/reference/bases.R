# Each basis by itself: its span at some rows, and a fit at fixed smoothing parameters, which tests its penalties and their scale.
source("common.R")
d <- read_data("b")
terms <- c(sprintf("s(x, bs='%s')", c("tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs", "gp", "ds")),
  "s(x, m=3)", "s(x, m=1)", "s(x, z, k=15)", "s(x, z, v, k=20)", "s(x, bs='ps', m=c(3, 1))", "s(x, bs='bs', m=c(3, 2, 1))",
  sprintf("s(x, z, bs='gp', k=15, m=c(%d, 0.7))", 1:5), "s(x, z, bs='ds', k=15, m=c(1, 0.5))",
  "s(I(160 * x - 80), I(360 * z - 180), bs='sos', k=15)", "s(x, bs='ad', k=15, m=3)", "s(x, z, bs='ad', k=5, m=3)",
  "te(x, z, k=4)", "te(x, z, bs=c('ps', 'tp'), k=c(5, 4))", "te(x, z, bs=c('cc', 'cr'), k=4)", "ti(x, z, k=4)", "t2(x, z, k=4)",
  "s(h, bs='re')", "s(h, u, bs='re')", "s(f, h, bs='re')", "s(f, x, bs='sz', k=5)", "s(f, x, bs='sz', k=5, id=1)", "s(x, f, bs='fs', k=5, xt='cr')",
  "s(g, bs='mrf', xt=list(nb=nb))", "s(g, bs='mrf', k=7, xt=list(nb=nb))", "s(cbind(x, z, v), by=cbind(w, u, v))",
  "s(x, z, bs='so', k=8, xt=list(bnd=bnd))")
inside <- as.list(expand.grid(x = c(0.25, 0.5, 0.75), z = c(0.25, 0.5, 0.75)))
answers <- lapply(terms, function(term) {
  formula <- as.formula(paste("y ~", term))
  knots <- if (grepl("'so'", term)) inside
  sp <- rep(0.05, length(gam(formula, data = d, knots = knots, fit = FALSE)$sp))
  m <- gam(formula, data = d, knots = knots, sp = sp)
  spread <- transform(d, x = 37 * x, z = 37 * z)  # variance components are in the covariates' own units
  scale <- if (!grepl("'so'|'sos'|'fs'|t2|te|ti|cbind", term)) smoothCon(eval(str2lang(term)), spread)[[1]]$S.scale
  set.seed(1)
  list(term = term, knots = knots, sp = I(sp), penalty_scale = scale, size = length(coef(m)), edf = sum(m$edf), fitted = fitted(m)[1:20],
       member = drop(model.matrix(m) %*% rnorm(length(coef(m))))[1:60])
})
save_reference(list(context = CONTEXT, bases = answers), "bases")
