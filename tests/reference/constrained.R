# Shapes and quantiles. It needs the packages scam and qgam.
source("common.R")
suppressMessages({library(scam); library(qgam)})
set.seed(5); n <- 300; rows <- seq(1, n, 23)
d <- data.frame(x = runif(n), z = runif(n), f = factor(sample(c("a", "b"), n, TRUE)), u = runif(n, 0.5, 2))
noisy <- function(mean) mean + rnorm(n, 0, 0.3)
d <- within(d, {
  rise <- noisy(3 * plogis(10 * (x - 0.5)) + sin(5 * z)); bowl <- noisy(9 * (x - 0.4)^2 + (f == "b"))
  steep <- noisy(exp(2 * x) + x); level <- noisy(3 * sqrt(x) + 2 * x); scaled <- noisy(u * (1 + 3 * x^2))
  count <- rpois(n, exp(2 - 2 * x^2)); size <- rgamma(n, 6, 6 / exp(2 * plogis(8 * (x - 0.5))))
  both <- noisy(2 * x^2 + z + 2 * x * z); one <- noisy(2 * x^2 * (1 + z) + sin(4 * z))
  skewed <- sin(5 * x) + (0.3 + x) * rgamma(n, 3) / 2
})
d[] <- lapply(d, function(v) if (is.numeric(v)) signif(v, 6) else v)

keep <- function(m, ...) {
  p <- predict(m, se.fit = TRUE)
  list(..., link = I(as.vector(p$fit[rows])), link_se = I(as.vector(p$se.fit[rows])), edf = sum(m$edf), score = unname(m$gcv.ubre))
}
shape <- function(formula, family = "gaussian") {
  m <- scam(as.formula(formula), eval(parse(text = family)), d)
  keep(m, formula = formula, family = family, sp = I(unname(m$sp)))
}
quantile <- function(formula, qu) {
  forms <- lapply(formula, as.formula)
  m <- qgam(if (length(forms) > 1) forms else forms[[1]], d, qu, control = list(progress = FALSE))
  keep(m, formula = I(formula), qu = qu, lsig = unname(m$calibr$lsig), co = mean(m$family$getCo()))
}
save_reference(list(
  data = as_columns(d), rows = rows - 1,
  shapes = list(
    shape("rise ~ s(x, bs='mpi') + s(z, bs='cr')"), shape("I(-rise) ~ s(x, bs='mpd', k=8, m=1) + s(z)"),
    shape("bowl ~ f + s(x, bs='cx')"), shape("I(-bowl) ~ f + s(x, bs='cv', by=f, k=6)"),
    shape("steep ~ s(x, bs='micx')"), shape("I(-steep) ~ s(x, bs='mdcv')"),
    shape("level ~ s(x, bs='micv')"), shape("I(-level) ~ s(x, bs='mdcx')"),
    shape("scaled ~ s(x, by=u, bs='mpiBy')"), shape("steep ~ s(x, bs='po') - 1"),
    shape("count ~ s(x, bs='mpd')", "poisson"), shape("size ~ s(x, bs='mpi')", "Gamma(link=log)"),
    shape("both ~ s(x, z, bs='tedmi', k=5)"), shape("I(-both) ~ s(x, z, bs='tedmd', k=c(5, 6))"),
    shape("one ~ s(x, z, bs='tesmi1', k=6)"), shape("I(-one) ~ s(z, x, bs='tesmd2', k=6)")
  ),
  quantiles = list(
    quantile("skewed ~ s(x)", 0.2), quantile("rise ~ s(x) + s(z) + f", 0.8), quantile(c("skewed ~ s(x)", "~ s(x)"), 0.75)
  )
), "constrained")
