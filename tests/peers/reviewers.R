# Rewrites reviewers.json: metafor's answers for what reviewers ask for.
# Run from the project's root: Rscript tests/peers/reviewers.R
suppressMessages(library(metafor))
tight <- list(threshold = 1e-13, tol = 1e-13, maxiter = 10000)
row <- function(f) list(estimate = as.numeric(f$b), se = f$se, pvalue = f$pval)
pair <- function(x) list(y = as.numeric(x$yi), v = as.numeric(x$vi))

tables <- metadat::dat.nielweise2007[c("ai", "n1i", "ci", "n2i")]  # with zeros, in one study both
rates <- metadat::dat.nielweise2008[c("x1i", "t1i", "x2i", "t2i")]
mh <- function(measure, data, ...) row(do.call(rma.mh, c(list(measure = measure), data, list(...))))
counts <- suppressWarnings(list(
  or = mh("OR", tables), rr = mh("RR", tables), rd = mh("RD", tables, drop00 = FALSE),
  irr = mh("IRR", rates), peto = row(do.call(rma.peto, tables))
))

bcg <- metadat::dat.bcg[c("author", "year", "alloc", "tpos", "tneg", "cpos", "cneg")]
data <- escalc("OR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = bcg)
fit <- function(method, ...) rma(yi, vi, data = data, method = method, control = tight, ...)
each <- function(x) list(estimate = x$estimate, se = x$se, tau2 = x$tau2)
parts <- lapply(split(data, data$alloc), function(d) rma(yi, vi, data = d, method = "DL"))
between <- rma(sapply(parts, coef), sei = sapply(parts, `[[`, "se"), method = "FE")
common <- function(...) rma(yi, vi, mods = ~alloc, data = data, control = tight, ...)
egger <- regtest(fit("DL"), model = "lm")

means <- data.frame(m1i = c(55, 27), sd1i = c(47, 7), n1i = c(155, 8),
                    m2i = c(75, 29), sd2i = c(64, 4), n2i = c(156, 9))
one <- list(proportion = data.frame(xi = c(16, 0, 7), ni = c(17, 12, 7)),
            mean = data.frame(mi = c(5.5, -2), sdi = c(1.2, 3), ni = c(17, 12)), rom = means)
jsonlite::write_json(list(
  versions = list(metafor = format(packageVersion("metafor")), metadat = format(packageVersion("metadat"))),
  sources = "Niel-Weise et al. (2007, 2008) and Colditz et al. (1994), from metadat",
  tables = tables, rates = rates, counts = counts, bcg = bcg,
  leave_one_out = lapply(c(dl = "DL", reml = "REML"), function(m) each(leave1out(fit(m)))),
  cumulative = lapply(c(dl = "DL", reml = "REML"), function(m) each(cumul(fit(m), order = data$year))),
  subgroups = lapply(parts, row),
  difference = list(q = between$QEp, dl = common(method = "DL")$QMp,
                    hk = common(method = "DL", test = "knha")$QMp,
                    r = anova(common(method = "ML"), fit("ML"))$pval),
  egger = list(statistic = egger$zval, pvalue = egger$pval, limit = egger$est),
  effects = Map(function(data, m) list(data = data, result = pair(do.call(escalc, c(list(m), data)))),
                one, c("PLO", "MN", "ROM"))
), "tests/peers/reviewers.json", dataframe = "columns", auto_unbox = TRUE, digits = NA)
