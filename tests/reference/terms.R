# Tests of terms, chosen contrasts, original units and influence, with lmerTest 3.2, car 3.1, emmeans 2.0 and mgcv 1.9.
# tests/inference/significance/test_terms.py has each one's call in jaxgam.
source("common.R")
suppressMessages({library(lmerTest); library(emmeans)})
emm_options(lmer.df = "satterthwaite")
d <- read_data("a"); seen <- list()
keep <- function(name, ...) seen[[name]] <<- lapply(Filter(length, list(...)), function(v) I(as.vector(v)))
means <- function(name, grid, ...) {
  s <- as.data.frame(summary(grid, infer = TRUE, ...)); at <- match("SE", names(s))
  keep(name, estimate = s[[at - 1]], std_error = s$SE, lower = s[[at + 2]], upper = s[[at + 3]], p_value = s$p.value)
}
sums <- list(f = contr.sum, o = contr.sum)
some <- d[d$v > 0.3 & as.integer(d$g) < 13, ]
gaps <- subset(d, !(f == "b" & o == levels(o)[2]))

m <- lmer(mixed ~ f * o + f * x + (1 | g), some, control = lmerControl(optCtrl = list(xtol_abs = 1e-12, ftol_abs = 1e-12)))
for (type in 1:3) { a <- anova(m, type = type); keep(paste("lmer", type), statistic = a$F, df = a$NumDF, resid_df = a$DenDF) }
means("slopes", pairs(emtrends(m, "f", "x")))
m <- lm(y ~ f * o * x + poly(z, 2), d, weights = w, contrasts = sums)
keep("lm 1", statistic = head(anova(m)$F, -1))
keep("lm 2", statistic = head(car::Anova(m)$F, -1))
keep("lm 3", statistic = head(car::Anova(m, type = 3)$F, -1)[-1])
m <- glm(count ~ f * o + f * x, poisson, d, control = list(epsilon = 1e-13))
keep("glm 2", statistic = car::Anova(m, test.statistic = "Wald")$Chisq)
m <- lm(y ~ f * o, gaps)
a <- joint_tests(m)[1:3, ]; keep("empty cell", df = a$df1, p_value = a$p.value)
a <- anova(m)[1:3, ]; keep("empty cell 1", df = a$Df, statistic = a$F)
a <- car::Anova(m)[1:3, ]; keep("empty cell 2", df = a$Df, statistic = a$F)
nested <- transform(some, f = factor(as.integer(g) %/% 5))
a <- suppressMessages(joint_tests(lm(y ~ f / g, nested))); keep("nested", df = a$df1, p_value = a$p.value)

m <- lm(y ~ f * o + h, d)
means("poly", contrast(emmeans(m, ~ h), "poly"))
means("effect", contrast(emmeans(m, ~ f | o), "eff"))
means("own", contrast(emmeans(m, ~ f | o), list(one = c(1, -0.5, -0.5), two = c(0, 2, 0))))
means("interaction", contrast(emmeans(m, ~ f * o), interaction = c("pairwise", "poly")))
means("log10", emmeans(lm(log10(size) ~ f + x, d), ~ f, type = "response"))
means("root", emmeans(lm(sqrt(size) ~ f + x, d), ~ f, type = "response"))
means("original differences", pairs(regrid(emmeans(lm(log(count + 1) ~ f + x, d), ~ f))))
found <- influence(lme4::lmer(mixed ~ x + f + (1 | g), d), "g")
keep("influence", .cooksd = cooks.distance(found), .dfbetas.x = -dfbetas(found)[, "x"])
keep("NCV", score = gam(count ~ s(x) + s(z), poisson, d, method = "NCV", gamma = 2, sp = c(1, 2))$gcv.ubre)
save_reference(seen, "terms")
