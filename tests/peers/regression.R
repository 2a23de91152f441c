# Writes regression.json: R's answers for the formulas in tests/regression.
# Run it from the checkout's root. It needs MASS, survival, glmmTMB, emmeans and jsonlite.
suppressMessages({ library(MASS); library(survival); library(glmmTMB); library(emmeans) })
read <- function(name) read.csv(file.path("examples", "data", paste0(name, ".csv")), stringsAsFactors = TRUE)
quine <- read("quine"); herds <- read("cbpp"); wool <- read("warpbreaks"); cars <- read("cars")
veteran <- read("veteran"); stack <- read("stackloss"); housing <- read("housing")
tight <- glm.control(1e-12, 100)
fit <- function(m, beta = coef(m)) list(loglik = as.numeric(logLik(m)), beta = unname(beta))
tmb <- function(...) { m <- glmmTMB(...); fit(m, fixef(m)$cond) }
at_best_shape <- function(m) {  # glm's own log-likelihood is at a moment estimate of the shape
  shape <- gamma.shape(m, it.lim = 100, eps.max = 1e-10)$alpha
  list(loglik = sum(dgamma(m$y, shape, shape / fitted(m), log = TRUE)), beta = unname(coef(m)))
}
housing$Sat <- ordered(housing$Sat, c("Low", "Medium", "High"))
counts <- glm(breaks ~ wool * tension, poisson, wool, control = tight)
smaller <- function(formula) deviance(glm(formula, poisson, wool, control = tight))
answers <- list(
  probit = fit(glm(incidence / size ~ factor(period), binomial("probit"), herds, weights = size, control = tight)),
  cloglog = fit(glm(cbind(incidence, size - incidence) ~ period, binomial("cloglog"), herds, control = tight)),
  offset = fit(glm(incidence ~ period + offset(log(size)), poisson, herds, control = tight)),
  weighted = fit(lm(stack.loss ~ log(Air.Flow) + Acid.Conc., stack, weights = Water.Temp)),
  gamma = tmb(dist ~ log(speed), cars, Gamma("log")),
  inverse = at_best_shape(glm(dist ~ speed, Gamma, cars, control = tight)),
  beta = tmb(I(dist / 130) ~ speed, cars, beta_family(), dispformula = ~speed),
  beta_binomial = tmb(cbind(incidence, size - incidence) ~ factor(period), herds, betabinomial()),
  weibull = fit(survreg(Surv(time, status) ~ trt + karno, veteran)),
  left = fit(survreg(Surv(pmax(dist, 20), dist > 20, type = "left") ~ speed, cars, dist = "gaussian")),
  ordinal = fit(polr(Sat ~ Infl + Cont, housing, Freq, control = list(reltol = 1e-14))),
  terms = c(
    smaller(breaks ~ tension) - smaller(breaks ~ wool + tension),
    smaller(breaks ~ wool) - smaller(breaks ~ wool + tension),
    smaller(breaks ~ wool + tension) - deviance(counts)
  ),
  means = as.data.frame(suppressMessages(emmeans(counts, "tension", type = "response"))),
  contrasts = as.data.frame(pairs(emmeans(counts, "tension", "wool", type = "response"), adjust = "none"))
)
jsonlite::write_json(answers, "tests/peers/regression.json", digits = 12, auto_unbox = TRUE, dataframe = "columns", pretty = TRUE)
