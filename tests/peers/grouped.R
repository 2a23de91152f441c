# Writes grouped.json: the answers of metafor, clubSandwich and lme4 on the data in examples/data.
suppressMessages({ library(metafor); library(clubSandwich); library(lme4) })
read <- function(name) read.csv(file.path("examples", "data", paste0(name, ".csv")))
tight <- list(optimizer = "optim", optmethod = "Nelder-Mead", reltol = 1e-15, maxit = 20000)
meta <- function(data, ..., variances) lapply(c(ml = "ML", reml = "REML"), function(method) {
  fit <- rma.mv(data = data, ..., method = method, control = tight)
  list(beta = as.vector(coef(fit)), se = fit$se, components = variances(fit), fit = fit)
})
with_cr2 <- function(fits, cluster) {
  test <- coef_test(fits$reml$fit, "CR2", cluster = cluster)
  c(lapply(fits, function(x) x[1:3]), list(cr2 = c(tail(test$SE, 1), tail(test$p_Satt, 1))))
}
found <- list()

schools <- transform(read("konstantopoulos2011"), row = seq_along(yi))
three <- function(V, mods) meta(schools, yi = schools$yi, V = V, mods = mods,
                                random = ~ 1 | district / row, variances = function(f) f$sigma2)
plain <- three(schools$vi, ~1)
found$three_levels <- with_cr2(plain, schools$district)
ends <- confint(rma.mv(yi, vi, random = ~ 1 | district / row, data = schools), control = list(tol = 1e-9))
found$three_levels$limits <- as.vector(sapply(1:2, function(k) ends[[k]]$random[1, 2:3]))
V <- with(schools, outer(district, district, "==") * sqrt(outer(vi, vi)) * (0.6 + 0.4 * diag(56)))
found$correlated <- with_cr2(three(V, ~ I(year - 1990)), schools$district)

gums <- transform(read("berkey1998"), outcome = factor(outcome, c("PD", "AL")))
V <- bldiag(lapply(split(gums[c("v1i", "v2i")], gums$trial), as.matrix))
outcomes <- function(rows, struct, variances) with_cr2(meta(
  gums[rows, ], yi = gums$yi[rows], V = V[rows, rows], mods = ~ 0 + outcome,
  random = ~ outcome | trial, struct = struct, variances = variances), gums$trial[rows])
found$unstructured <- outcomes(1:10, "UN", function(f) c(f$tau2, f$rho))
found$diagonal <- outcomes(-c(3, 10), "DIAG", function(f) f$tau2)
found$compound <- outcomes(-3, "CS", function(f) c(f$tau2, f$rho))

mixed <- function(formula, data) lapply(c(ml = FALSE, reml = TRUE), function(reml) {
  fit <- lmer(formula, data, REML = reml, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12)))
  parts <- as.data.frame(VarCorr(fit))
  list(beta = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
       components = ifelse(is.na(parts$var2), parts$vcov, parts$sdcor))
})
found$slopes <- mixed(Reaction ~ Days + (Days | Subject), read("sleepstudy_unbalanced"))
found$uncorrelated <- mixed(Reaction ~ Days + (Days || Subject), read("sleepstudy"))

counts <- function(formula, family) {
  fit <- glmer(formula, read("cbpp"), family, nAGQ = 25, control = glmerControl("bobyqa"))
  list(ml = list(beta = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
                 components = unname(unlist(VarCorr(fit)))))
}
found$logistic <- counts(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), binomial)
found$poisson <- counts(incidence ~ period + offset(log(size)) + (1 | herd), poisson)

found$versions <- sapply(c("metafor", "clubSandwich", "lme4"), function(p) format(packageVersion(p)), simplify = FALSE)
writeLines(jsonlite::toJSON(found, digits = 10, pretty = TRUE), "tests/peers/grouped.json")
