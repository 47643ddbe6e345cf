# glmmTMB's fits of mixed models whose families have a scale.
source("common.R")
suppressMessages(library(glmmTMB))
d <- read_data("a")
d$mixed_share <- plogis(d$mixed / 2)
d$mixed_claim <- d$mixed_size * d$mixed_count

cases <- list(
  list("mixed_size ~ x + (1 | g)", "Gamma(link=log)", Gamma(link = "log")),
  list("mixed_size ~ x + f + (1 | g) + (1 | h)", "gaussian(link=log)", gaussian(link = "log")),
  list("mixed_share ~ x + (u | g)", "betar", beta_family()),
  list("mixed_claim ~ x + (1 | g)", "tw", tweedie()))

save_reference(lapply(cases, function(case) {
  m <- glmmTMB(as.formula(case[[1]]), d, case[[3]])
  list(formula = case[[1]], family = case[[2]], estimate = unname(fixef(m)$cond), log_likelihood = as.numeric(logLik(m)),
       std_error = unname(sqrt(diag(vcov(m)$cond))), aic = AIC(m),
       std_dev = I(unname(unlist(lapply(VarCorr(m)$cond, attr, "stddev")))))
}), "groups")
