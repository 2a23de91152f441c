# Rewrites pinned.json: R's answers, and the data that they are for.
# Run from the project's root: Rscript tests/peers/regenerate.R
suppressMessages({
  library(metafor); library(brglm2); library(lme4); library(survival)
})
example <- function(name) read.csv(file.path("hola", "datasets", paste0(name, ".csv")))
pair <- function(x) list(y = as.numeric(x$yi), v = as.numeric(x$vi))

counts <- data.frame(ai = c(4, 0, 12, 0, 30), n1i = c(123, 50, 80, 40, 30),
                     ci = c(11, 3, 9, 0, 22), n2i = c(139, 52, 85, 44, 31))
means <- data.frame(m1i = c(55, 27, 6.4), sd1i = c(47, 7, 1.7), n1i = c(155, 8, 1028),
                    m2i = c(75, 29, 6.1), sd2i = c(64, 4, 2.9), n2i = c(156, 9, 808))
rates <- data.frame(x1i = c(10, 2, 0), t1i = c(595.2, 762, 80), x2i = c(21, 0, 4), t2i = c(640.2, 756, 91))
single <- data.frame(xi = c(10, 0, 7), ti = c(595.2, 762, 80))
correlations <- data.frame(ri = c(0.19, -0.4, 0.93), ni = c(109, 20, 7))
effect <- function(measure, data) {
  list(data = data, result = pair(do.call(escalc, c(list(measure), data))))
}
effects <- list(
  or = effect("OR", counts), rr = effect("RR", counts), rd = effect("RD", counts),
  md = effect("MD", means), smd = effect("SMD", means), irr = effect("IRR", rates),
  rate = effect("IRLN", single), z = effect("ZCOR", correlations)
)

tight <- list(threshold = 1e-13, tol = 1e-13, maxiter = 10000)
classical <- function(name, mods, rows = TRUE) {
  data <- escalc("OR", ai = events_treated, n1i = n_treated, ci = events_control, n2i = n_control,
                 data = example(name)[rows, ])
  fit <- function(method, test = "z") rma(yi, vi, mods = mods, data = data, method = method, test = test, control = tight)
  row <- function(f) {
    k <- length(f$b)
    list(estimate = f$b[k], se = f$se[k], tau2 = f$tau2, statistic = f$zval[k], pvalue = f$pval[k],
         lower = f$ci.lb[k], upper = f$ci.ub[k])
  }
  ml <- fit("ML"); dl <- fit("DL"); reml <- fit("REML")
  list(
    methods = list(fe = row(fit("FE")), dl = row(dl), eb = row(fit("PM")), reml = row(reml),
                   hk = row(fit("DL", "knha")), hk_truncated = row(fit("DL", "adhoc"))),
    Q = dl$QE, Q_pvalue = dl$QEp, I2 = dl$I2,
    q_profile = as.numeric(confint(dl, control = list(tol = 1e-13))$random[1, 2:3]),
    loglik = as.numeric(logLik(ml)), coefficients = I(as.numeric(ml$b)), covariance = unname(vcov(ml)),
    fitted = as.numeric(fitted(ml)), residuals = as.numeric(residuals(ml, type = "pearson")),
    weights = as.numeric(weights(ml)) / 100,
    prediction = if (length(ml$b) == 1) with(unclass(predict(reml, pi.type = "riley")), c(pi.lb, pi.ub)),
    permutation = if (nrow(data) < 10) tail(permutest(fit("DL", "knha"), exact = TRUE, progbar = FALSE)$pval, 1)
  )
}

data("endometrial", package = "brglm2")
reduced <- function(formula, family, data) {
  sapply(c(mean = "AS_mean", median = "AS_median"), simplify = FALSE, function(type) {
    fit <- glm(formula, family, data, method = "brglmFit", type = type, epsilon = 1e-13, maxit = 1000)
    list(beta = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
  })
}
breaks <- warpbreaks[seq(1, 54, by = 4), ]
poisson_ml <- glm(breaks ~ wool + tension, poisson, breaks, epsilon = 1e-14)
leuk <- subset(MASS::leuk, ag == "present", c(wbc, time))
censored <- survreg(Surv(pmin(time, 100), time <= 100) ~ log10(wbc), leuk, rel.tolerance = 1e-13)
berkey <- metadat::dat.berkey1998
bivariate <- rma.mv(yi, bldiag(lapply(split(berkey[c("v1i", "v2i")], berkey$trial), as.matrix)),
                    mods = ~ outcome - 1, random = ~ outcome | trial, struct = "UN", data = berkey, method = "ML")
arms <- glmer(cbind(events_treated, n_treated - events_treated) ~ (1 | study), example("bcg"), binomial, nAGQ = 25)
tables <- glmer(cbind(events_treated, events_control) ~ offset(log(n_treated / n_control)) + (1 | study),
                example("bcg"), binomial, nAGQ = 25)

packages <- c("metafor", "metadat", "brglm2", "lme4", "survival", "MASS")
jsonlite::write_json(list(
  versions = c(list(R = as.character(getRversion())),
               sapply(packages, function(p) as.character(packageVersion(p)), simplify = FALSE)),
  effects = effects,
  classical = list(
    diuretics = classical("diuretics", ~ 1),
    bcg = classical("bcg", ~ year + latitude),
    bcg_six = classical("bcg", ~ latitude, 1:6)
  ),
  endometrial = list(
    source = "Heinze and Schemper (2002), from brglm2", data = endometrial,
    logit = reduced(HG ~ NV + PI + EH, binomial(), endometrial),
    probit = reduced(HG ~ NV + PI + EH, binomial("probit"), endometrial)
  ),
  warpbreaks = c(list(
    source = "Tippett (1950), every fourth row of R's warpbreaks",
    y = breaks$breaks, X = unname(model.matrix(poisson_ml)[, ]),
    ml = list(beta = unname(coef(poisson_ml)), se = unname(sqrt(diag(vcov(poisson_ml)))))
  ), reduced(breaks ~ wool + tension, poisson(), breaks)),
  leuk = list(
    source = "Feigl and Zelen (1965), from MASS", data = leuk,
    censored_at_100 = list(beta = -unname(coef(censored)) / censored$scale, gamma = 1 / censored$scale,
                           loglik = censored$loglik[2])
  ),
  berkey = list(
    source = "Berkey et al. (1998), from metadat", data = berkey[c("outcome", "yi", "v1i", "v2i")],
    loglik = as.numeric(logLik(bivariate))
  ),
  bcg_tables = list(beta = unname(fixef(tables)), tau2 = VarCorr(tables)$study[1]),
  bcg_arms = list(beta = unname(fixef(arms)), tau2 = VarCorr(arms)$study[1])
), "tests/peers/pinned.json", dataframe = "columns", auto_unbox = TRUE, digits = NA, pretty = TRUE, null = "null")
