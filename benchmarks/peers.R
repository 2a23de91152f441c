# A server of timings: each line of input names a task, and gets back its seconds per call.
suppressMessages({ library(metafor); library(brglm2); library(lme4) })
folder <- commandArgs(TRUE)[1]
table <- function(name) as.matrix(read.table(file.path(folder, name)))
y <- table("y"); v <- table("v"); X <- table("X"); outcome <- table("outcome")[, 1]
logistic <- function(type) function(k) brglmFit(X, outcome, family = binomial(), control = list(type = type))
read <- function(name) read.csv(file.path("examples", "data", paste0(name, ".csv")))
schools <- read("konstantopoulos2011"); gums <- read("berkey1998"); sleep <- read("sleepstudy_unbalanced")
herds <- read("cbpp"); trials <- read("dorn2007")
V <- bldiag(lapply(split(gums[c("v1i", "v2i")], gums$trial), as.matrix))
tasks <- list(
  three_levels = function(k) rma.mv(yi, vi, random = ~ 1 | district / school, data = schools, method = "ML"),
  two_outcomes = function(k) rma.mv(yi, V, mods = ~ 0 + outcome, random = ~ outcome | trial, struct = "UN", data = gums, method = "ML"),
  unbalanced = function(k) lmer(Reaction ~ Days + (Days | Subject), sleep, REML = FALSE),
  random_intercept = function(k) glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), herds, binomial, nAGQ = 21),
  hypergeometric = function(k) rma.glmm(measure = "OR", ai = ai, n1i = n1i, ci = ci, n2i = n2i, data = trials, model = "CM.EL"),
  rma = function(k) try(rma(y[k, ], v[k, ], method = "ML"), silent = TRUE),
  mean = logistic("AS_mean"), median = logistic("AS_median")
)
latent <- function(name, formula, family) {
  data <- read(name)
  if (name == "discoveries") data <- transform(data, year = factor(seq_along(y)), all = 1)
  function(k) glmmTMB::glmmTMB(formula, data, family = family)
}
mixed <- list(
  penicillin = latent("penicillin", diameter ~ 1 + (1 | plate) + (1 | sample), "gaussian"),
  pastes = latent("pastes", strength ~ 1 + (1 | batch / cask), "gaussian"),
  split_plot = latent("oats", yield ~ nitro + Variety + (1 | Block / Variety), "gaussian"),
  schools = latent("scotssec", attain ~ verbal + sex + (1 | primary) + (1 | second), "gaussian"),
  ticks = latent("grouseticks", TICKS ~ factor(YEAR) + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION), "poisson"),
  item_response = latent("verbagg", (r2 == "Y") ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), "binomial"),
  salamanders = latent("salamanders", count ~ mined + (1 | site) + (1 | spp), glmmTMB::nbinom2),
  seizures = latent("epil", y ~ trt + period + (period | subject), "poisson"),
  discoveries = latent("discoveries", y ~ ar1(year + 0 | all), "poisson")
)
tasks <- c(tasks, mixed)
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  calls <- if (line == "rma") nrow(y) else if (line %in% c("hypergeometric", names(mixed))) 1 else 10
  cat(system.time(for (k in seq_len(calls)) suppressWarnings(tasks[[line]](k)))[["elapsed"]] / calls, "\n")
  flush(stdout())
}
