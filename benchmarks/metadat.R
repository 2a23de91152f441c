# Writes each of metadat's data sets, unedited, to the folder given, and evaluates calls of metafor.
# calls.tsv there has a data set's name and a call on each line; answers.tsv gets the results.
suppressMessages(library(metafor))
folder <- commandArgs(TRUE)[1]
calls <- read.delim(file.path(folder, "calls.tsv"), header = FALSE, quote = "")
tight <- list(threshold = 1e-12, maxiter = 10000)
plain <- function(yi, vi) rma(yi, vi, method = "DL")
effects <- function(...) with(escalc(...), plain(yi, vi))
answers <- t(mapply(function(name, call) {
  data <- getExportedValue("metadat", paste0("dat.", name))
  write.csv(data, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  fit <- suppressWarnings(eval(parse(text = call), data))
  sprintf("%.15g", c(tail(coef(fit), 1), tail(fit$se, 1), fit$k))
}, calls[[1]], calls[[2]]))
write.table(answers, file.path(folder, "answers.tsv"), sep = "\t", quote = FALSE, col.names = FALSE)
