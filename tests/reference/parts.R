# glmmTMB's fits with extra zeros, a varying dispersion, its own families, and structured covariances.
source("common.R")
suppressMessages(library(glmmTMB))
set.seed(4)
n <- 900
d <- data.frame(g = rep(1:30, each = 30), t = rep(1:15, 60), x = round(runif(n), 4), z = round(rnorm(n), 4))
d$season <- (d$t - 1) %/% 3
d$when <- c(0, 1, 3, 4, 8)[d$season + 1]
series <- t(replicate(30, as.numeric(arima.sim(list(ar = 0.8), 15, sd = 0.4))))[cbind(d$g, d$t)]
r <- rnorm(30, 0, 0.5)[d$g]
kept <- runif(n) > plogis(-1 + 0.8 * d$z + rnorm(30, 0, 0.7)[d$g])
d <- within(d, {
  count <- rnbinom(n, mu = exp(1 + x + r), size = exp(0.5 + x)) * kept
  positive <- pmax(count, 1)
  hits <- rbinom(n, 10, rbeta(n, 6 * plogis(x + r), 6 * plogis(-x - r))) * kept
  size <- round(rgamma(n, 3 + 4 * x, (3 + 4 * x) / exp(x + r)), 4) * kept
  share <- round(rbeta(n, 8 * plogis(x + r - 0.5), 8 * plogis(0.5 - x - r)), 6) * kept
  heavy <- round(x + r + exp(z / 3) * rt(n, 2.5), 4)
  claim <- round(rgamma(n, 2 * rpois(n, exp(x + r - z / 3)), 2 / exp(z / 3)), 4)
  serial <- round(x + series + rnorm(n, 0, 0.5), 4)
  serial_count <- rpois(n, exp(1 + x + series))
  w <- 1 + (t %% 3)
})

case <- function(formula, family, zi = "~ 0", disp = "~ 1", weights = NULL) {
  list(formula = formula, family = family, ziformula = zi, dispformula = disp, weights = weights)
}
cases <- list(
  case("count ~ x", "nbinom2", "~ z"),
  case("count ~ x", "nbinom1"),
  case("positive ~ x + z", "truncated_nbinom2"),
  case("count ~ x + (1 | g)", "poisson", "~ z + (1 | g)", weights = "w"),
  case("count ~ x + offset(log(w)) + (1 | g)", "nbinom2", "~ .", "~ x"),
  case("count ~ x + (1 | g)", "nbinom1", "~ z", "~ z"),
  case("count ~ x + (1 | g)", "truncated_poisson", "~ z"),
  case("count ~ x + (1 | g)", "truncated_nbinom2", "~ z", "~ x"),
  case("count ~ x + (1 | g)", "truncated_nbinom1", "~ z"),
  case("cbind(hits, 10 - hits) ~ x + (1 | g)", "betabinomial", "~ z", "~ x"),
  case("cbind(hits, 10 - hits) ~ x + (1 | g)", "binomial", "~ z"),
  case("size ~ x + (1 | g)", "ziGamma(link = log)", "~ z"),
  case("size ~ x + (1 | g)", "ziGamma(link = log)", "~ z", "~ x"),
  case("share ~ x + (1 | g)", "beta_family", "~ z"),
  case("heavy ~ x + (1 | g)", "t_family", disp = "~ z"),
  case("heavy ~ x + (1 | g)", "gaussian", disp = "~ z + (1 | g)"),
  case("claim ~ x + (1 | g)", "tweedie", disp = "~ z"),
  case("serial ~ x + ar1(0 + factor(t) | g)", "gaussian"),
  case("serial_count ~ x + ar1(0 + factor(t) | g)", "poisson"),
  case("serial ~ x + ou(0 + numFactor(when) | g)", "gaussian"),
  case("serial ~ x + ou(0 + numFactor(t^2) | g)", "gaussian"),
  case("serial ~ x + hetar1(0 + factor(season) | g)", "gaussian"),
  case("serial ~ x + cs(0 + factor(season) | g)", "gaussian"),
  case("serial ~ x + homcs(0 + factor(season) | g)", "gaussian"),
  case("serial ~ x + toep(0 + factor(season) | g)", "gaussian"),
  case("serial_count ~ x + homdiag(0 + factor(season) | g)", "poisson"))

rows <- c(1, 200, 555, 900)
fits <- lapply(cases, function(case) {
  family <- eval(str2lang(sub("log", "'log'", case$family)))
  m <- do.call(glmmTMB, list(as.formula(case$formula), d, family, as.formula(case$ziformula), as.formula(case$dispformula),
                             weights = if (length(case$weights)) d[[case$weights]]))
  stopifnot(m$sdr$pdHess)
  tables <- coef(summary(m))
  table <- rbind(tables$cond, tables$zi, if (case$dispformula != "~ 1") tables$disp)
  types <- c("response", "conditional", if (case$ziformula != "~ 0") "zprob", if (case$dispformula != "~ 1") "disp")
  predicted <- lapply(types, function(type) lapply(predict(m, type = type, se.fit = TRUE), function(v) unname(v[rows])))
  c(case[lengths(case) > 0], list(estimate = unname(table[, 1]), std_error = unname(table[, 2]), aic = AIC(m),
                                  log_likelihood = as.numeric(logLik(m)), predicted = setNames(predicted, types)))
})
save_reference(list(data = as.list(d), rows = rows - 1, fits = fits), "parts")
