# Writes each of metadat's data sets, unedited, to the folder given, and evaluates calls of metafor.
# calls.tsv there has a data set's name and a call on each line; answers.tsv gets the results.
suppressMessages(library(metafor))
folder <- commandArgs(TRUE)[1]
calls <- read.delim(file.path(folder, "calls.tsv"), header = FALSE, quote = "")
tight <- list(threshold = 1e-12, maxiter = 10000)
plain <- function(yi, vi) rma(yi, vi, method = "DL")
effects <- function(...) with(escalc(...), plain(yi, vi))
exact <- list(optimizer = "nlminb", rel.tol = 1e-9)
levels3 <- function(yi, vi, cluster) {
  kept <- !is.na(yi + vi); row <- seq_along(yi)
  rma.mv(yi, vi, random = ~ 1 | cluster / row, subset = kept, sparse = TRUE, control = exact)
}
clustered <- function(cluster, ...) with(escalc(...), levels3(yi, vi, cluster))
outcomes <- function(yi, V, cluster, outcome, struct = "UN") {
  outcome <- factor(outcome, unique(outcome))
  rma.mv(yi, V, mods = ~ 0 + outcome, random = ~ outcome | cluster, struct = struct, control = exact)
}
# Each arm's y and v, as contrasts with its trial's first arm. The last treatment is reported.
arms <- function(study, treatment, y, v, reference) {
  d <- na.omit(data.frame(study = as.character(study), treatment = as.character(treatment), y, v))
  d <- d[ave(seq_len(nrow(d)), d$study, FUN = function(k) length(unique(d$treatment[k]))) > 1, ]
  names <- setdiff(unique(d$treatment), reference)
  names <- names[order(tolower(names), method = "radix")]
  later <- duplicated(d$study); first <- match(d$study, d$study)[later]
  X <- outer(d$treatment[later], names, "==") - outer(d$treatment[first], names, "==")
  trial <- d$study[later]; row <- ave(seq_along(trial), trial, FUN = seq_along)
  V <- diag(d$v[later]) + outer(trial, trial, "==") * d$v[first]
  fit <- rma.mv(d$y[later] - d$y[first], V, mods = X, intercept = FALSE, random = ~ factor(row) | trial, rho = 0.5, control = exact)
  fit$k <- length(unique(trial))
  fit
}
odds <- function(study, treatment, x, n, reference) {
  half <- ave(!is.na(x) & (x == 0 | x == n), study, FUN = any) / 2
  arms(study, treatment, log((x + half) / (n - x + half)), 1 / (x + half) + 1 / (n - x + half), reference)
}
wide <- function(...) as.vector(rbind(...))
# From every pair of a trial's arms: each arm's variance is what makes the pairs' add up.
pairs <- function(study, a, b, y, v, reference) {
  d <- do.call(rbind, lapply(split(data.frame(study, a, b, y, v), study), function(x) {
    names <- unique(c(x$a, x$b)); A <- outer(x$a, names, "=="); B <- outer(x$b, names, "==")
    data.frame(study = x$study[1], names, y = MASS::ginv(A - B) %*% x$y, v = MASS::ginv(A + B) %*% x$v)
  }))
  arms(d$study, d$names, d$y, d$v, reference)
}

answers <- t(mapply(function(name, call) {
  data <- getExportedValue("metadat", paste0("dat.", name))
  if (!is.data.frame(data)) data <- data[[1]]  # beside a tree or distances
  write.csv(data, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  fit <- suppressWarnings(eval(parse(text = call), data))
  sprintf("%.15g", c(tail(coef(fit), 1), tail(fit$se, 1), fit$k))
}, calls[[1]], calls[[2]]))
write.table(answers, file.path(folder, "answers.tsv"), sep = "\t", quote = FALSE, col.names = FALSE)
