# Three simulated tables, with a response for every family. The other scripts read them from data.json.
source("common.R")
simulate <- function(seed, n) {
  set.seed(seed)
  d <- data.frame(x = runif(n), z = runif(n), v = runif(n), u = rnorm(n), w = runif(n, 0.5, 2),
                  f = factor(sample(c("a", "b", "c"), n, TRUE)), g = factor(rep(sprintf("g%02d", 1:20), each = n / 20)),
                  h = factor(sample(letters[1:8], n, TRUE)), t = rep(cumsum(rep(c(1, 1, 2), length = n / 20)), 20))
  d$o <- factor(sample(c("low", "mid", "high"), n, TRUE), c("low", "mid", "high"), ordered = TRUE)
  e <- with(d, sin(2 * pi * x) * 0.7 + 2 * (z - 0.4)^2 + 0.25 * (f == "b"))
  r <- with(d, rnorm(20, 0, 0.6)[g] + rnorm(20, 0, 0.4)[g] * u + rnorm(8, 0, 0.4)[h])
  spread <- exp(d$v - 1.2)
  d <- within(d, {
    y <- e + 0.8 * (f == "c") * cos(5 * x) + rnorm(n, 0, 0.4)
    count <- rpois(n, exp(1.2 + e)); yes <- rbinom(n, 1, plogis(2 * e - 0.5)); hits <- rbinom(n, 12, plogis(e - 0.5))
    size <- rgamma(n, 8, 8 / exp(1 + e / 2)); over <- rnbinom(n, size = 3, mu = exp(1.2 + e))
    claim <- rTweedie(exp(e), 1.4, 1.2); share <- rbeta(n, 15 * plogis(e), 15 * plogis(-e))
    heavy <- e + 0.3 * rt(n, 4); grade <- findInterval(2 * e + rlogis(n), c(-1, 0.7, 2.2)) + 1
    zeros <- rbinom(n, 1, plogis(0.3 + e)) * (1 + rpois(n, exp(0.8 + e))); varied <- e + spread * rnorm(n)
    extreme <- e + spread * ((-log(runif(n)))^-0.1 - 1) / 0.1; skewed <- e + 0.5 * sinh(asinh(rnorm(n)) + 0.4)
    class <- apply(cbind(0, 2 * e, 3 * z - 1) - log(-log(matrix(runif(3 * n), n))), 1, which.max) - 1
    time <- ceiling(20 * rexp(n, exp(1.5 * e))); event <- rbinom(n, 1, 0.8); second <- 0.5 * y + v^2 + rnorm(n, 0, 0.3)
    mixed <- e + r + rnorm(n, 0, 0.5); mixed_count <- rpois(n, exp(0.8 + e / 2 + r))
    mixed_hits <- rbinom(n, 12, plogis(e + r)); mixed_size <- rgamma(n, 8, 8 / exp(1 + r / 2))
    serial <- e + rnorm(20, 0, 0.5)[g] + as.numeric(arima.sim(list(ar = 0.6), n, sd = 0.4))
    field <- e + drop(rnorm(n) %*% chol(0.25 * exp(-as.matrix(dist(cbind(z, v))) / 0.1) + diag(0.03, n)))
    first <- t == 1
  })
  numbers <- sapply(d, is.double)
  d[numbers] <- lapply(d[numbers], signif, 5)
  as_columns(d)
}
save_reference(list(a = simulate(1, 300), b = simulate(2, 200), c = simulate(3, 400)), "data")
