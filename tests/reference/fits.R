# Whole fits. Each case is a call that R and jaxgam both understand.
source("common.R")
suppressMessages(library(lme4))
cases <- list()
add <- function(fn, formula, family = "gaussian", data = "a", ...)
  cases[[length(cases) + 1]] <<- list(fn = fn, formula = formula, family = family, data = data, options = list(...))

classical <- c(y = "gaussian", count = "poisson", yes = "binomial", size = "Gamma(link=log)")
for (y in names(classical)) for (method in c("REML", "ML", "GCV.Cp")) for (terms in c(
  "s(x) + s(z) + f", "s(x, bs='cr') + s(z, bs='ts')", "te(x, z)", "s(x, bs='cc', by=f) + f"))
  add("gam", paste(y, "~", terms), classical[[y]], method = method)
links <- list(size = c("gaussian(link=log)", "gaussian(link=inverse)", "Gamma", "Gamma(link=identity)", "inverse.gaussian",
                       "inverse.gaussian(link=log)", "quasi(link=log, variance='mu^2')"),
              count = c("poisson(link=sqrt)", "quasipoisson"),
              `cbind(hits, 12 - hits)` = c("binomial(link=probit)", "binomial(link=cloglog)", "binomial(link=cauchit)", "quasibinomial"))
for (y in names(links)) for (family in links[[y]]) add("gam", paste(y, "~ s(x) + s(z, bs='cr')"), family)
for (terms in c("s(x, z)", "ti(x) + ti(z) + ti(x, z)", "s(x) + s(z) + te(x, z)", "s(x) + s(x, by=o) + o", "s(x, by=u) + s(z)",
                "te(x, z, v, d=c(2, 1), k=c(12, 4))", "s(x, by=f, id=1) + f", "s(x, fx=TRUE, k=6) + s(z, sp=0.1)",
                "s(x, pc=0.3) + f * u + offset(v)", "t2(x, z)", "t2(x, z, full=TRUE)", "s(x, bs='ad', k=20, m=3)",
                "s(x) + s(f, x, bs='sz', k=6)", "s(x) + s(f, x, bs='sz', k=6, id=1)", "s(x) + poly(z, 2) + log(w)"))
  add("gam", paste("y ~", terms))
add("gam", "claim ~ s(x) + s(z)", "Tweedie(1.4, power(0.1))")
add("gam", "y ~ s(x) + s(z) + s(v)", select = TRUE)
add("gam", "y ~ s(x) + s(z)", gamma = 1.4, weights = "w")
add("gam", "y ~ s(x) + s(z)", scale = 0.3, method = "GCV.Cp")
add("gam", "mixed ~ s(x) + s(g, bs='re') + s(g, u, bs='re') + s(h, bs='re')")
add("gam", "y ~ s(x) + s(g, bs='re') + s(h, bs='re')")
add("gam", "mixed_count ~ s(x) + s(g, bs='mrf', xt=list(nb=nb))", "poisson")

for (terms in c("x + s(x, m=c(2, 0))", "te(x, f, bs=c('tp', 're'), k=c(6, 3), m=2)", "s(x, k=6) + s(x, by=f, m=1, k=6) + s(f, bs='re')",
                "t2(x, f, bs=c('tp', 're'), k=c(6, 3), m=2, full=TRUE)", "0 + f + s(x)"))
  add("gam", paste("y ~", terms))
add("gam", "count ~ 0 + f + s(x) + offset(log(w))", "poisson")
add("gam", "count ~ s(x, bs='cp', k=6)", "poisson", knots = list(x = seq(0, 1, length = 7)^1.3))

# Weak and absent effects, whose p-values are large enough to be wrong.
for (data in c("a", "b", "c")) for (y in names(classical)) for (terms in c(
  "s(x) + s(v) + s(u, k=6) + s(w, bs='cr') + o", "s(x) + s(z) + s(h, bs='re')", "s(x) + te(v, w, k=4) + u", "s(z) + s(v, by=o, k=5) + o"))
  add("gam", paste(y, "~", terms), classical[[y]], data)
for (data in c("a", "b", "c")) for (i in 1:3)
  add("gam", paste(c("over", "share", "claim")[i], "~ s(x) + s(z, k=6) + s(v) + u"), c("nb()", "betar()", "tw()")[i], data)

mean <- "~ s(x) + s(z, k=6)"
extended <- c(over = "nb()", over = "negbin(3)", claim = "tw()", claim = "Tweedie(p=1.4, link=log)", share = "betar()",
              heavy = "scat()", grade = "ocat(R=4)", zeros = "ziP()")
for (data in c("a", "b", "c")) {
  for (i in seq_along(extended)) add("gam", paste(names(extended)[i], mean), extended[[i]], data)
  add("gam", paste("time", mean), "cox.ph()", data, weights = "event")
  add("gam", c(paste("varied", mean), "~ s(v, k=5)"), "gaulss()", data)
  add("gam", c(paste("size", mean), "~ v"), "gammals()", data)
  add("gam", c(paste("extreme", mean), "~ s(v, k=5)", "~ 1"), "gevlss()", data)
  add("gam", c(paste("skewed", mean), "~ 1", "~ 1", "~ 1"), "shash()", data)
  add("gam", c(paste("zeros", mean), "~ s(x, k=6)"), "ziplss()", data)
  add("gam", c(paste("class", mean), "~ s(z, k=5)"), "multinom(K=2)", data)
  add("gam", c(paste("y", mean), "second ~ s(x, k=6) + s(v, k=5)"), "mvn(d=2)", data)
}
for (i in c(1, 3, 5)) add("gam", paste(names(extended)[i], mean), extended[[i]], weights = "w")
add("gam", paste("over", mean), "nb(link=sqrt)", method = "ML")

for (y in names(classical)) add("bam", paste(y, "~ s(x) + te(z, v) + f"), classical[[y]])
add("bam", paste("over", mean), "nb()")
add("bam", "serial ~ s(x) + f", rho = 0.5)
add("bam", "serial ~ s(x) + f", rho = 0.5, ar_start = "first")

add("lm", "y ~ f * x + o + poly(z, 2)", weights = "w")
add("lm", "y ~ 0 + x + I(2 * x) + z")
for (y in names(links)) for (family in links[[y]][1:2]) add("glm", paste(y, "~ x * f + z"), family)
add("glm", "size ~ x + z", "Gamma(link=log)", weights = "w")
add("glm", "size ~ x + z", "inverse.gaussian(link=log)")

for (data in c("a", "b", "c")) {
  for (terms in c("(1 | g)", "(u | g) + (1 | h)", "(u || g)", "(1 | g/f)", "(u + x | g)", "(0 + f | g)"))
    add("lmer", paste("mixed ~ x + f +", terms), data = data)
  add("lmer", "y ~ x + (u | h)", data = data, method = "ML")
  add("glmer", "mixed_count ~ x + (u | g) + (1 | h)", "poisson", data)
  add("glmer", "yes ~ x + (1 | g)", "binomial", data)
}
add("lmer", "mixed ~ v + o + I(g %in% c('g01', 'g02', 'g07', 'g11', 'g12')) + (1 | g)")
add("lmer", "mixed ~ u + w + I(h %in% c('a', 'c', 'd')) + (1 | h)", method = "ML")
add("lmer", "mixed ~ x + offset(z) + (u | g)", weights = "w")
add("glmer", "mixed_count ~ x + offset(v) + (1 | g)", "poisson", nAGQ = 0)
add("glmer", "cbind(mixed_hits, 12 - mixed_hits) ~ x + (u | g)", "binomial(link='probit')")
add("glmer", "mixed_count ~ x + (1 | g)", "negbin(4)")

for (correlation in c("corAR1(form=~1|g)", "corAR1(form=~t|g)", "corCAR1(form=~t|g)", "corCompSymm(form=~1|g)", "corAR1()",
                      "corAR1(0.4, form=~1|g, fixed=TRUE)"))
  add("gamm", "serial ~ s(x) + f", correlation = correlation, method = "REML")
add("gamm", "serial ~ s(x) + s(z)", random = "list(g=~1)", correlation = "corAR1()", method = "ML")
add("gamm", "mixed ~ s(x, by=f) + f", random = "list(g=~u)", method = "ML", weights = "w")
add("gamm", "mixed ~ s(x)", random = "list(g=~1, f=~1)", method = "REML")
for (correlation in c("corExp(form=~z+v)", "corExp(form=~z+v, nugget=TRUE)", "corGaus(c(0.1, 0.2), form=~z+v, nugget=TRUE)",
                      "corSpher(c(0.2, 0.2), form=~z+v|f, nugget=TRUE)"))
  add("gamm", "field ~ s(x)", data = "b", correlation = correlation, method = "REML")
add("gamm", "mixed_count ~ s(x)", "poisson", random = "list(g=~1)", method = "ML")
add("gamm", "mixed_size ~ s(x, k=5)", "Gamma(link=log)", random = "list(g=~1)", method = "ML")

# mgcv ends in the nearest minimum. For these, start it again with each smoothing parameter elsewhere.
TWO_MINIMA <- c("yes ~ s(x, bs='cr') + s(z, bs='ts')", "count ~ s(z) + s(v, by=o, k=5) + o")
lowest <- function(m, a) {
  starts <- expand.grid(j = seq_along(m$sp), sp = 10^c(-2, 1, 4, 7))
  for (k in seq_len(nrow(starts))) {
    from <- list(sp = replace(m$sp, starts$j[k], starts$sp[k]), scale = m$sig2)
    other <- try(do.call("gam", c(a, list(in.out = from))), silent = TRUE)
    if (inherits(other, "gam") && other$gcv.ubre < m$gcv.ubre - 1e-5 * abs(m$gcv.ubre)) m <- other
  }
  m
}

fit <- function(case, d) {
  formula <- lapply(case$formula, as.formula, env = globalenv())
  a <- c(list(formula = if (length(formula) == 1) formula[[1]] else formula, data = d), case$options)
  if (!case$fn %in% c("lm", "lmer")) a$family <- eval(str2lang(if (case$fn == "glmer") sub("negbin", "MASS::negative.binomial", case$family) else sub("^nb", "mgcv::nb", case$family)))
  if (!is.null(a$weights)) a$weights <- as.name(a$weights)
  if (!is.null(a$ar_start)) { a$AR.start <- as.name(a$ar_start); a$ar_start <- NULL }
  for (name in intersect(c("random", "correlation"), names(a))) a[[name]] <- eval(str2lang(a[[name]]))
  if (case$fn == "gam" && is.null(a$method)) a$method <- "REML"
  if (case$fn == "lmer") { a$REML <- is.null(a$method); a$method <- NULL }
  if (case$fn == "gamm") a <- c(a, verbosePQL = FALSE, niterPQL = 100)
  a$control <- switch(case$fn, gam = tight, bam = gam.control(epsilon = 1e-10), glm = glm.control(1e-13, 100),
    lmer = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)),
    glmer = glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10)))
  m <- do.call(case$fn, a)
  if (case$fn == "gam" && case$formula[1] %in% TWO_MINIMA) return(lowest(m, a))
  if (case$fn != "lmer") return(m)
  other <- do.call("lmer", modifyList(a, list(control = NULL, start = getME(m, "theta") * -1 * (getME(m, "lower") < 0) + 0.1)))
  if (logLik(other) > logLik(m) + 1e-3) do.call("lmer", c(a, list(start = getME(other, "theta")))) else m  # a boundary can trap it
}

satterthwaite <- function(m, d, case) {
  a <- list(as.formula(case$formula), d, REML = isREML(m), start = getME(m, "theta"), weights = if (length(case$options$weights)) d$w,
            control = lmerControl("bobyqa", optCtrl = list(rhobeg = 1e-4, rhoend = 1e-10)))
  m <- do.call(lmerTest::lmer, a); table <- coef(summary(m))
  # The df of anova() follow the order of levels. Those of orthonormal contrasts do not.
  op <- options(contrasts = c("contr.poly", "contr.poly")); on.exit(options(op))
  m <- do.call(lmerTest::lmer, a); own <- attr(getME(m, "X"), "assign")
  terms <- do.call(rbind, lapply(seq_len(max(own)), function(j) lmerTest::contestMD(m, diag(length(own))[own == j, , drop = FALSE])))
  list(df = table[, "df"], parametric_p = table[, "Pr(>|t|)"], term_df = terms$DenDF, term_p = terms$`Pr(>F)`)
}

observe <- function(case) {
  d <- read_data(case$data); m <- fit(case, d); new <- d[seq(1, 200, 25), ]
  if (case$fn %in% c("lmer", "glmer")) {
    v <- as.data.frame(VarCorr(m)); modes <- as.data.frame(ranef(m)); modes <- modes[modes$term == modes$term[1] & modes$grpvar == modes$grpvar[1], ]
    tests <- if (case$fn == "lmer") satterthwaite(m, d, case)
    return(c(tests, list(link = predict(m, new), estimate = fixef(m), std_error = sqrt(diag(as.matrix(vcov(m, use.hessian = FALSE)))),
                log_likelihood = logLik(m)[1], aic = AIC(m), std_dev = sort(v$sdcor[is.na(v$var2) & v$grp != "Residual"]), singular = isSingular(m),
                modes = if (length(ranef(m)) == 1) modes$condval[1:5], modes_se = if (length(ranef(m)) == 1) modes$condsd[1:5])))
  }
  out <- list()
  if (case$fn == "gamm") {
    structure <- m$lme$modelStruct$corStruct
    if (!is.null(structure)) out$correlation <- coef(structure, unconstrained = FALSE)
    m <- m$gam
  }
  if (grepl("t2\\(x, z", case$formula[1])) m$R <- qr.R(qr(model.matrix(m)))  # its own belongs to other coefficients
  p <- predict(m, new, se.fit = TRUE); s <- summary(m)
  out <- c(out, list(link = t(p$fit), link_se = t(p$se.fit)))
  if (case$fn %in% c("lm", "glm")) {
    table <- coef(s); moves <- influence.measures(m)$infmat
    return(c(out, list(names = names(coef(m)), estimate = table[, 1], std_error = table[, 2], parametric_p = table[, 4], deviance = deviance(m), aic = AIC(m),
                       null_deviance = m$null.deviance, r_squared = s$adj.r.squared, influence = c(moves[3, ], rstudent(m)[3]))))
  }
  out$edf <- s$edf
  if (!inherits(m$family, "general.family")) out$scale <- m$sig2
  if (case$fn == "gamm") return(out)
  if (!inherits(m$family, "general.family")) out$deviance <- deviance(m)
  if (length(formals(m$family$getTheta))) out$theta <- m$family$getTheta(TRUE)
  if (case$fn == "bam") return(out)
  p <- predict(m, new, type = "response", se.fit = TRUE)
  out <- c(out, list(response = t(p$fit), response_se = t(p$se.fit), residuals = head(as.vector(t(residuals(m))), 8)))
  if (case$family %in% classical && !grepl("by=|re'|mrf|sz", case$formula) && is.null(case$options$select))
    out <- c(out, list(concurvity = concurvity(m)[c("worst", "observed"), -1], leverage = head(m$hat, 8),
                       k_index = if (!grepl("t[ei2]|, z", case$formula)) k.check(m)[, "k-index"]))
  c(out, list(p_value = s$s.table[, 4], ref_df = s$s.table[, 2], statistic = s$s.table[, 3], parametric_p = s$p.table[, 4],
              null_deviance = if (case$family %in% classical) m$null.deviance, aic = AIC(m), score = m$gcv.ubre, explained = s$dev.expl,
              unconditional = if (!is.null(m$Vc)) t(predict(m, new, se.fit = TRUE, unconditional = TRUE)$se.fit)))
}

# docs/differences.md lists the figures that differ on purpose. They are corrected here, or left out.
amend <- function(seen, case) {
  d <- read_data(case$data)
  lost <- switch(case$family, `multinom(K=2)` = sum(d$class == 0), `mvn(d=2)` = nrow(d) * log(2 * pi), 0)
  if (lost > 0) { seen$aic <- seen$aic + 2 * lost; seen$score <- seen$score + lost - grepl("mvn", case$family) * 1.5 * log(2 * pi) }
  if (case$fn == "gam" && (grepl("^inverse", case$family) || !is.null(case$options$scale))) seen$aic <- NULL
  if (case$fn == "glmer" && grepl("^negbin", case$family)) seen$aic <- seen$aic - 2
  if (grepl("gammals|ziplss", case$family)) seen$response_se <- NULL
  if (case$family == "gevlss()") seen$residuals <- seen$residuals * sqrt(2)
  if (case$family == "ziplss()" || case$family == "shash()" || (case$family == "betar()" && length(case$options))) seen$residuals <- NULL
  if (grepl("t2", case$formula[1])) seen$score <- seen$unconditional <- NULL
  if (grepl("0 \\+.*offset", case$formula[1])) seen$null_deviance <- seen$explained <- NULL
  random <- lengths(regmatches(case$formula[1], gregexpr("s\\([^(]*'re'", case$formula[1])))
  if (random > 1 || (random && grepl("m=1", case$formula[1]))) seen$statistic <- NULL
  if (length(seen$p_value)) for (name in c("p_value", "statistic")) seen[[name]][seen$edf < 1e-3] <- NA  # a vanished term's depends on where the search stops
  seen
}

answers <- lapply(cases, function(case) {
  seen <- tryCatch(suppressMessages(suppressWarnings(observe(case))), error = function(e) stop(case$formula, case$family, ": ", conditionMessage(e)))
  c(case, list(answers = lapply(Filter(length, amend(seen, case)), function(v) I(as.vector(v)))))
})
save_reference(list(context = CONTEXT, cases = answers), "fits")
