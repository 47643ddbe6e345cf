# Terms as scripts write them: the columns that R makes of each. And the knots that mgcv draws from many points.
source("common.R")
suppressMessages({library(splines); library(lme4)})
d <- transform(read_data("b"), dose = c(5, 10, 20, 100)[grade], text = as.character(c(5, 10, 20, 100)[grade]))
d$day <- as.Date("2020-01-01") + round(365 * d$v)
d$stamp <- as.character(d$day)
d$arrival <- as.POSIXct(paste(d$day, "00:00"), tz = "UTC") + 3600 * round(200 * d$z)
terms <- c("ns(x, knots = quantile(x, probs = c(0.33, 0.67)))", "ns(x, knots = quantile(x, 1:3/4, type = 6))",
  "ns(x, knots = quantile(x)[2:4], Boundary.knots = range(x))", "bs(x, knots = quantile(x)[-c(1, 5)], degree = 2)",
  "bs(x, knots = c(median(x), mean(x) + sd(x)))", "cut(x, quantile(x), include.lowest = TRUE)",
  "cut(x, c(-Inf, median(x), Inf), labels = c('low', 'high'))", "cut(x, seq(0, 1, by = 0.25), right = FALSE)", "cut(x, 3)",
  "I(x - x[1])", "I(x/max(x[f == 'a']))", "I((x - median(x))/IQR(x))", "I(c(2, 5, 3, 9)[grade])", "I(x > quantile(x, 0.9))",
  "poly(x, z, degree = 2)", "poly(x, z, v, degree = 2, raw = TRUE)", "polym(x, z, degree = 3)", "poly(x, 3)[, 2:3]",
  "splines::ns(x, 3)", "stats::poly(x, 2):f", "base::log(w)", "dummy(f, 'b')", "dummy(h, c('b', 'e'))", "dummy(f)",
  "C(f, contr.sum)", "C(f, sum) * x", "C(h, contr.helmert)", "C(f, contr.poly)", "C(f, contr.SAS)", "C(f, base = 2)",
  "C(o, contr.treatment)", "C(o, 'contr.treatment')", "C(h, contr.poly, 2)", "C(f, contr.treatment(3, base = 3))",
  "as.character(dose)", "factor(dose)", "as.numeric(text)", "as.numeric(factor(text))", "as.numeric(as.character(factor(dose)))",
  "as.integer(o)", "relevel(factor(dose), ref = '20')", "factor(f, levels = rev(levels(f)))",
  "I(day > as.Date('2020-03-01'))", "I(day >= '2020-06-30' & day < '2020-09-01')", "as.Date(stamp)", "as.numeric(day - min(day))",
  "as.numeric(as.Date(stamp, format = '%Y-%m-%d') - as.Date('2020-01-01'))", "pmin(day, as.Date('2020-05-01'))",
  "as.numeric(difftime(arrival, day, units = 'hours'))", "ns(day, knots = as.Date(c('2020-04-01', '2020-08-01')))",
  "I(as.Date(arrival) - day)", "ifelse(day > median(day), 'late', 'early')")
answers <- lapply(terms, function(term) {
  m <- lm(as.formula(paste("y ~", term)), d)
  list(term = term, names = I(names(coef(m))), coefficients = I(unname(coef(m))))
})

i <- 1:2600
many <- data.frame(x = (i * 7919) %% 2609 / 87, z = (i * 104729) %% 211 / 50 - 2)
many$y <- sin(many$x / 3) * many$z + (i * 31) %% 17 / 17
drawn <- lapply(c("tp", "gp", "ds", "sos"), function(bs)
  list(bs = bs, fitted = fitted(gam(y ~ s(x, z, bs = bs, k = 20, fx = TRUE), data = many))[1:10]))
save_reference(list(terms = answers, drawn = drawn), "formulas")
