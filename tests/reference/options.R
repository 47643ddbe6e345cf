# Fits that need more than a formula and a family. tests/models/test_options.py has each one's call in jaxgam.
source("common.R")
suppressMessages({library(lme4); library(survival)})
d <- read_data("a"); rows <- seq(1, 300, 23); seen <- list()
keep <- function(name, ...) seen[[name]] <<- lapply(Filter(length, list(...)), function(v) I(as.vector(v)))
smooth <- function(name, m, score = m$gcv.ubre, ...) {
  p <- predict(m, se.fit = TRUE)
  keep(name, link = t(as.matrix(p$fit)[rows, ]), link_se = t(as.matrix(p$se.fit)[rows, ]), edf_total = sum(m$edf), score = score, ...)
}
fit <- function(formula, ..., method = "REML") gam(formula, data = d, control = tight, method = method, ...)

smooth("GACV gaussian", fit(y ~ s(x) + s(z), method = "GACV.Cp"))
smooth("GACV Gamma", m <- fit(size ~ s(x) + s(z), family = Gamma(log), method = "GACV.Cp"), scale = m$sig2)
smooth("GACV gamma", fit(size ~ s(x) + s(z), family = Gamma(log), method = "GACV.Cp", gamma = 1.3, sp = c(0.3, 2)))
smooth("GACV poisson", fit(count ~ s(x) + s(z), family = poisson, method = "GACV.Cp"))
for (method in c("P-REML", "P-ML")) {
  smooth(paste(method, "gaussian"), fit(y ~ s(x) + s(z), method = method))
  smooth(paste(method, "Gamma"), m <- fit(size ~ s(x) + s(z), family = Gamma(log), method = method), scale = m$sig2)
  smooth(paste(method, "quasi"), fit(over ~ s(x) + s(z), family = quasipoisson, method = method), NULL)
}

d$Z <- model.matrix(~ g - 1, d); steps <- crossprod(diff(diag(20)))
smooth("paraPen", m <- fit(mixed ~ Z + u + s(x), paraPen = list(Z = list(diag(20)))), sp = m$sp, estimate = coef(m)[1:22], aic = AIC(m))
smooth("paraPen two", fit(mixed_count ~ Z + h + s(x), family = poisson, method = "ML", paraPen = list(Z = list(diag(20), steps, sp = c(-1, 0.5)), h = list(diag(7)))))
smooth("paraPen linked", fit(mixed ~ Z + x, method = "GCV.Cp", paraPen = list(Z = list(diag(20), steps, L = matrix(1, 2, 1)))))
smooth("H", fit(count ~ f + s(x, bs = "cr"), family = poisson, H = diag(c(0, 30, 30, rep(2, 9)))))
smooth("H GCV", fit(y ~ u + s(x, bs = "cr"), method = "GCV.Cp", H = diag(11) * 3))
smooth("min_sp", m <- fit(y ~ s(x) + s(z), min.sp = c(3, 0.001)))
smooth("min_sp fixed", fit(y ~ s(x) + s(z), min.sp = c(0.2, 0), sp = c(0.1, -1)))
smooth("drop_intercept", m <- fit(y ~ f + u + s(x), drop.intercept = TRUE), estimate = coef(m)[1:3])
smooth("re S", m <- fit(mixed ~ s(x) + s(g, bs = "re", xt = list(S = list(diag(20), steps), rank = c(20, 19)))))
pairs <- cbind(as.character(d$g), rev(as.character(d$g))[c(101:300, 1:100)])
pair <- factor(pairs); dim(pair) <- c(300, 2); d$pair <- pair; d$L <- cbind(d$w, -1)
smooth("re matrix", fit(mixed ~ s(x) + s(pair, by = L, bs = "re")))

smooth("shared", fit(list(class ~ s(z, k = 5), ~ z, 1 + 2 ~ s(x) + u - 1), family = multinom(K = 2)), NULL)
smooth("shared mvn", fit(list(y ~ f, second ~ s(v, k = 5), 1 + 2 ~ s(x) - 1), family = mvn(d = 2)), NULL)
smooth("ord", fit(y ~ s(x) + s(z) + t2(x, z, ord = 2)), NULL)
smooth("ord 0", fit(y ~ t2(x, z, ord = c(0, 1))), NULL)
smooth("list m", fit(y ~ te(x, z, bs = c("ps", "ps"), m = list(c(2, 1), c(1, 2)))))
knots <- expand.grid(x = c(0.2, 0.5, 0.8), z = c(0.2, 0.5, 0.8)); edge <- list(c(bnd[[1]], list(f = c(0.2, -0.3, 0.5, 1, 0.2))))
smooth("rough soap known", fit(y ~ s(x, z, bs = "so", xt = list(bnd = edge, nmax = 200)), knots = knots), NULL)
smooth("rough soap parts", fit(y ~ s(x, z, bs = "sf", xt = list(bnd = bnd, nmax = 200)) + s(x, z, bs = "sw", xt = list(bnd = bnd, nmax = 200)), knots = knots), NULL)

smooth("gumbls", m <- fit(list(extreme ~ s(x) + z, ~ s(v, k = 5)), family = gumbls), residuals = residuals(m)[rows], aic = AIC(m))
smooth("twlss", fit(list(claim ~ s(x, k = 6, sp = 0.05), ~ v, ~ z), family = twlss, optimizer = "efs"), NULL)
smooth("partial names", fit(over ~ s(x), family = quasi(var = mu, l = log)), NULL)
for (family in c("poisson", "Gamma")) {
  d$response <- if (family == "poisson") d$mixed_count else d$mixed_size
  m <- bam(response ~ s(x, bs = "cr") + z, get(family)(log), d, discrete = TRUE, rho = 0.4, AR.start = first)
  smooth(paste("rough rho", family), m, NULL)
}
for (law in c("gaussian", "logistic")) {
  low <- ifelse(d$event == 1, ifelse(d$u > 1, floor(d$y), d$y), ifelse(d$u > 0, d$y, NA)); high <- ifelse(d$event == 1, ifelse(d$u > 1, floor(d$y) + 1, d$y), ifelse(d$u > 0, NA, d$y))
  m <- survreg(Surv(low, high, type = "interval2") ~ x + f, d, dist = law)
  keep(paste("censored", law), estimate = coef(m), theta = m$scale, log_likelihood = m$loglik[2])
}

own <- matrix(c(1, 0, -1, 1, -2, 1), 3, dimnames = list(NULL, c("lin", "bend")))
for (m in list(list("contrasts", lm(y ~ f * h + o, d, contrasts = list(f = "contr.SAS", h = "contr.helmert", o = "contr.treatment"))),
               list("contrasts matrix", glm(count ~ f + o + h, poisson, d, contrasts = list(f = own, o = own[, 1, drop = FALSE], h = "contr.poly")))))
  keep(m[[1]], estimate = coef(m[[2]]), names = names(coef(m[[2]])))
close <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10))
mixed <- function(name, m, hessian = FALSE, ...)
  keep(name, estimate = fixef(m), std_error = sqrt(diag(as.matrix(suppressWarnings(vcov(m, use.hessian = hessian))))), ...)
mixed("contrasts lmer", lmer(mixed ~ f + (1 | g), d, contrasts = list(f = "contr.sum")))
mixed("quadrature", m <- glmer(I(mixed_hits > 6) ~ x + (1 | g:f), d, binomial, close, nAGQ = 15), log_likelihood = logLik(m)[1], std_dev = getME(m, "theta"))
mixed("quadrature probit", m <- glmer(I(mixed_hits > 6) ~ x + (0 + w | g), d, binomial("probit"), close, nAGQ = 7), TRUE, std_dev = getME(m, "theta"))
mixed("quadrature poisson", glmer(mixed_count ~ x + offset(v) + (1 | g:f), d, poisson, close, nAGQ = 5))
mixed("hessian", glmer(mixed_count ~ x + f + (u | g), d, poisson, close), TRUE)
mixed("glmer_nb", m <- glmer.nb(mixed_count ~ x + (1 | g), data = d, nb.control = close), theta = getME(m, "glmer.nb.theta"), log_likelihood = logLik(m)[1], aic = AIC(m))

d$step <- rep(1:15, 20); d$five <- factor(rep(1:75, each = 4)); d$stratum <- match(d$f, unique(d$f))
nlme <- function(name, formula, ..., method = "REML") {
  m <- gamm(formula, data = d, method = method, control = list(niterEM = 30, msMaxIter = 500, maxIter = 200, tolerance = 1e-9), ...)
  parts <- m$lme$modelStruct; p <- predict(m$gam, se.fit = TRUE)
  keep(name, link = p$fit[rows], link_se = p$se.fit[rows], scale = m$lme$sigma^2, log_likelihood = if (method == "ML") logLik(m$lme)[1],
       n_parameters = attr(logLik(m$lme), "df"), correlation = if (length(parts$corStruct)) coef(parts$corStruct, FALSE),
       variance_function = if (length(parts$varStruct)) unname(coef(parts$varStruct, FALSE, allCoef = TRUE)))
}
nlme("ARMA", serial ~ s(x), random = list(g = ~1), correlation = corARMA(form = ~ 1 | g, p = 2, q = 1), method = "ML")
nlme("MA gaps", serial ~ s(x), correlation = corARMA(form = ~ t | g, q = 2))
nlme("AR whole", serial ~ s(x), correlation = corARMA(p = 3))
nlme("ARMA fixed", serial ~ s(x), correlation = corARMA(c(0.5, 0.2), ~ step | g, p = 1, q = 1, fixed = TRUE))
nlme("corSymm", serial ~ s(x), correlation = corSymm(form = ~ 1 | five), method = "ML")
nlme("varIdent", y ~ s(x), weights = varIdent(form = ~ 1 | stratum), method = "ML")
nlme("varExp", varied ~ s(x), random = list(g = ~1), weights = varExp(form = ~v), correlation = corAR1(), method = "ML")
nlme("varPower", varied ~ s(x), weights = varPower(form = ~ I(10 * v + 1)))
nlme("varPower fitted", size ~ s(x), weights = varPower())
nlme("varFixed", y ~ s(x), weights = varFixed(~w))
nlme("pdIdent", mixed ~ s(x), random = list(g = pdIdent(~u)), method = "ML")
nlme("pdDiag", mixed ~ s(x), random = list(g = pdDiag(~ f - 1)), method = "ML")
nlme("pdCompSymm", mixed ~ s(x), random = list(g = pdCompSymm(~ f - 1)), method = "ML")
nlme("pdBlocked", mixed ~ s(x) + u + f, random = list(g = pdBlocked(list(pdSymm(~u), pdIdent(~ f - 1)))), method = "ML")
save_reference(seen, "options")
